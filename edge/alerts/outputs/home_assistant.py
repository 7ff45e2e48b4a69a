"""The retained messages by which Home Assistant finds a monitor."""

import hashlib
import re
from typing import Any

STATE_EXPIRES_S = 60


def discovery(topic: str, monitor: str) -> dict[str, dict[str, Any]]:
    """Each entity's configuration, by its discovery topic."""
    # Only these characters are allowed; the digest keeps apart names that differ in others.
    node = f"{re.sub(r'[^A-Za-z0-9_-]', '_', topic)}_{hashlib.sha256(topic.encode()).hexdigest()[:6]}"

    def reading(template: str, **more: str) -> dict[str, Any]:
        state = {"state_topic": f"{topic}/state", "expire_after": STATE_EXPIRES_S}
        return {**state, "value_template": f"{{{{ {template} }}}}", **more}

    entities = {
        ("binary_sensor", "alarm"): reading("'ON' if value_json.sounding else 'OFF'", device_class="safety"),
        ("binary_sensor", "scoring"): reading(
            "'ON' if value_json.scoring else 'OFF'", device_class="running"
        ),
        ("sensor", "state"): reading("value_json.summary", json_attributes_topic=f"{topic}/state"),
    } | {
        ("button", command): {"command_topic": f"{topic}/command", "payload_press": command}
        for command in ("acknowledge", "pause", "resume")
    }
    return {
        f"homeassistant/{component}/{node}/{key}/config": {
            "name": key.capitalize(),
            "unique_id": f"{node}_{key}",
            "availability_topic": f"{topic}/availability",
            "device": {"identifiers": [node], "name": f"eeg-edge {monitor}", "model": "eeg-edge"},
            **config,
        }
        for (component, key), config in entities.items()
    }
