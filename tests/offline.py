"""Code that makes a Python process fail when it looks up another machine.

The error is no `OSError`, so that nothing takes it for an absent network and carries on.
"""

STAY_OFFLINE = """
def _refuse_network(event, arguments):
    if event == "socket.getaddrinfo" and arguments[0] not in (None, "localhost", "127.0.0.1"):
        raise RuntimeError(f"this must run offline, but it looked up {arguments[0]}")

__import__("sys").addaudithook(_refuse_network)
"""
