import json
import socket
import threading
import time
from datetime import UTC, datetime, timedelta
from datetime import time as time_of_day
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from edge.alerts import Alerts, AlertSettings
from edge.alerts.journal import JournalWriter
from edge.alerts.outputs.base import Receiver
from edge.alerts.rules.state import Alarm, Message, Repeat
from edge.events import Event, OpenConditions, Priority, State
from edge.live.listener import Status
from tests.simulated_host import SimulatedHost

STATUS = Status(1.0, True, {}, 7, 8, 250.0, 0, lambda: None)
BLIND = Status(1.0, False, {}, 0, 8, None, 0, lambda: None)


def start(name="seizure", priority="high", **extra):
    event = Event(name, State.START, Priority(priority), 12.0, 10.0, f"About {name}.", extra)
    return event.stamped(datetime.now(UTC))


def end(name="seizure", priority="low", **extra):
    return Event(name, State.END, Priority(priority), 20.0, 10.0, "Over.", extra).stamped(datetime.now(UTC))


def message_of(event, raised_s=0.0, **fields):
    return Message(event, raised_s, event.priority, **fields)


def repeat_of(event, *, unresolved=False, **fields):
    lead = Alarm(event, active=not unresolved, acknowledged=False, paused=False, unresolved=unresolved)
    return message_of(event, repeat=Repeat(1, lead, (event.id,)), **fields)


def outputs_of(host, **table):
    return [make(name, host) for name, make in settings_of(**table).output_factories().items()]


def settings_of(**table):
    return AlertSettings.from_table(table)


def report_changes(record):
    """A `Report` that calls `record` with (event, active, detail) when a condition starts or ends."""
    conditions = OpenConditions()

    def report(*args, **options):
        conditions(*args, **options)
        for event in conditions.take():
            record((event.event, event.state is State.START, event.detail))

    return report


class ScriptedReceiver(Receiver):
    """`fail` is given each payload, and returns the error to raise or None to take it."""

    def __init__(self, host, name="receiver"):
        super().__init__(name, host, f"scripted {name}")
        self.attempts, self.accepted, self.shown = [], [], None
        self.fail, self.takes_s = lambda payload: None, 0.0

    def show(self, monitor_state):
        self.shown = monitor_state

    def send(self, message):
        self.attempts.append(payload := message.to_json())
        self._host.sleep(self.takes_s)
        if error := self.fail(payload):
            raise error
        self.accepted.append({**payload, "received_s": self._host.seconds})

    def events(self, name):
        return [payload for payload in self.accepted if payload["event"] == name]


class SimulatedAlerts:
    """The real alarms, journal and delivery on a simulated host. `sleep` stands in for the live loop."""

    def __init__(self, folder):
        self.folder, self.host = folder, SimulatedHost()
        self.receiver = ScriptedReceiver(self.host)
        self.outputs = []
        self.alerts, self.reported, self.status = None, [], STATUS

    def start(self, *, can_wake=True, **table):
        settings = settings_of(**table, **({"webhook": "http://127.0.0.1/"} if can_wake else {}))
        self._conditions = OpenConditions()
        journal = JournalWriter(self.folder, silent=settings.silent, host=self.host)
        self.alerts = Alerts(settings, journal, [self.receiver, *self.outputs], self._conditions, self.host)
        return self.alerts

    def say(self, *events):
        for event in events:
            self.alerts.on_event(event.stamped(self.host.now()))
        return events[-1]

    def sleep(self, seconds):
        until_s = self.host.seconds + seconds
        while self.host.seconds < until_s:
            self.alerts.on_status(self.status)
            self.host.sleep(0.25)
            for event in self._conditions.take():
                self.reported.append(self.say(event))

    def set_time(self, text):
        """Move the wall clock forward to the next time that it shows HH:MM."""
        now = self.host.now()
        wanted = datetime.combine(now.date(), time_of_day.fromisoformat(text), now.tzinfo)
        self.host.origin += (wanted - now) % timedelta(days=1)

    def stop(self):
        self.say(end("summary"))
        self.alerts.close()

    def kill(self):
        self.host.kill(*filter(None, [self.alerts]))

    def faults(self):
        return [(event.event, event.state) for event in self.reported]

    def sounding(self):
        return [alarm.event.event for alarm in self.alerts.alarm_state().alarms if alarm.sounding]


def eventually(condition, timeout_s=60):
    deadline = time.monotonic() + timeout_s
    while not (result := condition()):
        assert time.monotonic() < deadline, "the condition never came to hold"
        time.sleep(0.02)
    return result


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


class WebServer:
    """A real server on loopback. `answer` picks each request's status, and `hang` blocks requests."""

    def __init__(self):
        self.requests, self.accepted = [], []
        self.answer = lambda body: 200
        self.hang = False
        self._closing = threading.Event()
        outer = self

        class Handler(BaseHTTPRequestHandler):
            def do_POST(self):
                body = json.loads(self.rfile.read(int(self.headers.get("Content-Length", 0))) or "null")
                outer.requests.append((self.command, self.path, self.headers, body))
                while outer.hang:
                    if outer._closing.wait(0.02):
                        return
                status = outer.answer(body)
                if status == 200:
                    outer.accepted.append(body)
                self.send_response(status)
                self.send_header("Location", "/login")
                self.end_headers()

            do_GET = do_POST

            def log_message(self, *args):
                pass

        self._server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        self.address = f"127.0.0.1:{self._server.server_port}"
        self.url = f"http://{self.address}/hook"
        threading.Thread(target=self._server.serve_forever, args=(0.02,), daemon=True).start()

    def events(self, name):
        return [body for body in self.accepted if body["event"] == name]

    def close(self):
        self._closing.set()
        self._server.shutdown()
        self._server.server_close()
