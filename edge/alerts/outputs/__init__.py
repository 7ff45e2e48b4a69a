"""The table of outputs. To add one, write a file here with an `Output` and its `OutputSettings`, and list it.

The `[alerts]` table, the commands' flags, edge-doctor's checks and delivery all follow from this table.
"""

from edge.alerts.outputs import gpio, http, mqtt, phone, program, speaker
from edge.alerts.outputs.base import OutputSettings

OUTPUTS: list[type[OutputSettings]] = [
    http.WebhookSettings,
    mqtt.MqttSettings,
    phone.PhoneSettings,
    gpio.GpioSettings,
    speaker.SpeakerSettings,
    program.ProgramSettings,
    http.HeartbeatSettings,
]
