"""Mosquitto, and a client that records it and plays the fleet."""

import getpass
import json
import threading
import time

from paho.mqtt import client as paho

from tests.support.processes import Server, eventually, free_port, need


class Mosquitto(Server):
    def __init__(self, folder, settings="allow_anonymous true", port=None):
        """With a `port`, the settings hold its listener."""
        listener = "" if port else f"listener {(port := free_port())} 127.0.0.1"
        config = folder / f"mosquitto-{port}.conf"
        config.write_text(f"user {getpass.getuser()}\n{listener}\nset_tcp_nodelay true\n{settings}\n")
        super().__init__([need("mosquitto"), "-c", config], port, folder / f"mosquitto-{port}.log")
        self.url = f"mqtt://127.0.0.1:{port}"


class Tap:
    """Repeats `inputs` several times a second. With `obeys`, scale actions change the states that it reports."""

    def __init__(self, port, service="test", login=None, ca_file=None):
        self.prefix, self.heard, self.inputs = f"vsps/{service}/", [], {}
        self.reports = {}
        self.obeys = self.boots = True
        self._subscribed, self._done = threading.Event(), threading.Event()
        self._client = client = paho.Client(paho.CallbackAPIVersion.VERSION2)
        if login:
            client.username_pw_set(*login)
        if ca_file:
            client.tls_set(str(ca_file))
        client.reconnect_delay_set(0.1, 0.2)
        client.on_connect = lambda *_: client.subscribe("#", qos=1)
        client.on_subscribe = lambda *_: self._subscribed.set()
        client.on_message = self._hear
        client.connect("127.0.0.1", port)
        self._thread = threading.Thread(target=self._repeat)

    def _hear(self, client, userdata, message):
        topic = message.topic.removeprefix(self.prefix)
        if topic.startswith(("demand", "rtt", "state/")) or not message.payload:
            self.reports[topic] = message.payload
            return
        body = json.loads(message.payload)
        self.heard.append((topic, body, message))
        state = topic.replace("scale/", "state/")
        if self.obeys and state in self.inputs:
            ready = body["servers"] if self.boots else min(self.inputs[state]["ready"], body["servers"])
            self.inputs[state] = self.inputs[state] | {"desired": body["servers"], "ready": ready}

    def _repeat(self):
        while not self._done.wait(0.1):
            for topic, body in list(self.inputs.items()):
                self.send(topic, body)

    def send(self, topic, body, retain=False, qos=0):
        payload = body if isinstance(body, bytes) else json.dumps(body)
        return self._client.publish(self.prefix + topic, payload, qos, retain)

    def fleet(self, **servers):
        self.inputs |= {f"state/{dc}": {"desired": count, "ready": count} for dc, count in servers.items()}

    def on(self, prefix):
        return [body for topic, body, _ in list(self.heard) if topic.startswith(prefix)]

    def last(self, topic):
        return (self.on(topic) or [{}])[-1]

    def actions(self):
        return [(topic, body) for topic, body, _ in list(self.heard) if topic.startswith(("scale/", "route/"))]

    def wait_cycles(self, count, topic="status"):
        seen = len(self.on(topic))
        eventually(lambda: len(self.on(topic)) >= seen + count)

    def __enter__(self):
        self._client.loop_start()
        assert self._subscribed.wait(20)
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._done.set()
        self._thread.join()
        time.sleep(0.01)
        self._client.disconnect()
        self._client.loop_stop()
