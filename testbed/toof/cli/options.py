"""Arguments and options that several commands take."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from toof_shared.limits import SMALLEST_PACKET_LIMIT

ScenarioArg = Annotated[
    str, Argument(metavar="[SCENARIO]", envvar="TOOF_SCENARIO", help="A built-in scenario's name, or a YAML file.")
]
Tasks = Annotated[int | None, Option(help="Stop after this many tasks.")]
Duration = Annotated[str | None, Option(metavar="TIME", help="Tasks arrive until this time of the run, such as 60s.")]
Measures = Annotated[
    list[str] | None, Option("--measure", metavar="FILE.py:NAME", help="Add the mean of your function of each task.")
]
Show = Annotated[str | None, Option(metavar="A,B", help="The measures of the tables and figures, in order.")]
Seed = Annotated[int | None, Option(envvar="TOOF_SEED", help="The seed of every random draw.")]
PolicyName = Annotated[
    str | None,
    Option(envvar="TOOF_POLICY", help="A built-in policy such as toof or adaptive, or file.py:Class."),
]
StartFrom = Annotated[Path | None, Option(metavar="FILE", help="Start the policy from this saved state.")]
Frozen = Annotated[bool, Option("--frozen", help="The policy learns nothing in this run.")]
SavePolicy = Annotated[Path | None, Option(metavar="FILE", help="Save the policy's state here after the run.")]
Engine = Annotated[
    str, Option(metavar="auto|direct|protocol", help="Both give the same results; auto is the faster that can run.")
]
ClockName = Annotated[str | None, Option(metavar="real|lockstep", help="The wall clock's time, or the simulator's.")]
Rate = Annotated[float | None, Option(help="Tasks a second, of each device; 0 turns the generator off.")]
Out = Annotated[Path | None, Option(help="The run's own folder; by default a new one under runs/.")]
Json = Annotated[bool, Option("--json", help="Print only JSON.")]
Port = Annotated[int, Option(min=0, max=65535, envvar="TOOF_PORT", help="The monitor's port.")]
ListenAt = Annotated[str, Option(help="The address to listen on.")]
AllowHost = Annotated[
    list[str] | None, Option(envvar="TOOF_ALLOW_HOST", help="Another name that it may be reached by.")
]
Url = Annotated[
    str | None, Option(help="The monitor's address; by default TOOF_URL, or 127.0.0.1 at TOOF_PORT or 8080.")
]
RunDir = Annotated[Path, Argument(metavar="DIR", help="A run's folder.")]
Broker = Annotated[str, Option(envvar="TOOF_BROKER", metavar="URL", help="mqtt://HOST:PORT or mqtts://HOST:PORT.")]
CaFile = Annotated[Path | None, Option(envvar="TOOF_CA_FILE", help="The authority that signed an mqtts:// broker.")]
Credentials = Annotated[Path | None, Option(envvar="TOOF_CREDENTIALS", help="A folder of ACCOUNT/password files.")]
Host = Annotated[
    str | None,
    Option(envvar="TOOF_HOST", metavar="ADDR", help="Let other machines reach the broker there, with TLS."),
]
TlsPort = Annotated[
    int | None,
    Option(min=1, max=65535, envvar="TOOF_TLS_PORT", help="The port at --host; by default the first free from 8883."),
]
MaxPacket = Annotated[
    int | None,
    Option(
        envvar="TOOF_MAX_PACKET_BYTES",
        min=SMALLEST_PACKET_LIMIT,
        help="Your broker's limit; by default it is found by trial.",
    ),
]

DEFAULT_BROKER = "mqtt://127.0.0.1:1883"
