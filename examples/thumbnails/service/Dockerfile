ARG TOOF_BASE_IMAGE=python:3.13-slim-trixie
FROM ${TOOF_BASE_IMAGE}
RUN pip install --quiet --no-cache-dir pillow==13.0.0
COPY server.py /
USER nobody
CMD ["python", "/server.py"]
