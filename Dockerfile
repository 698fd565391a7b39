ARG BASE_IMAGE=python:3.13-slim-trixie

FROM ${BASE_IMAGE} AS node
ENV PYTHONUNBUFFERED=1 PIP_NO_CACHE_DIR=1 OPENBLAS_NUM_THREADS=1 PATH=/opt/toof/bin:$PATH
LABEL toof.testbed=true
WORKDIR /src
# Dependencies first, so that a change to the code rebuilds only the last layers.
# Bytecode is most of the build's time, so what no service imports gets none.
COPY pyproject.toml constraints.txt ./
RUN python -m venv /opt/toof \
    && python -c "import tomllib; print(*tomllib.load(open('pyproject.toml', 'rb'))['project']['dependencies'], sep='\n')" > needs.txt \
    && pip install --quiet --no-compile -c constraints.txt -r needs.txt \
    && python -m compileall -q -j 0 -x '/(tests?|plotly|matplotlib|mpl_toolkits|fontTools|narwhals|PIL|lexers)/' /opt/toof/lib
# More packages, for a policy or a trace that needs them.
ARG PACKAGES=
RUN if [ -n "$PACKAGES" ]; then pip install --quiet -c constraints.txt $PACKAGES; fi
COPY . .
# The official image has no bytecode for the standard library, and a service may not write it. The import does.
RUN pip install --quiet --no-deps . \
    && python -P -c "import toof.cli, toof.scenarios, toof.launch.task_service, toof_helper.service, toof_monitor.service" \
    && useradd --uid 10001 --create-home toof \
    && install -d -o toof -m 700 /credentials \
    && install -d -o toof /data /work
USER toof
WORKDIR /work
ENV TOOF_CREDENTIALS=/credentials TOOF_HEALTH_FILE=/tmp/healthy

FROM node AS broker
USER root
RUN apt-get update -qq && apt-get install -y -qq --no-install-recommends mosquitto && rm -rf /var/lib/apt/lists/*
USER toof
