FROM python:3.11.9-slim-bookworm
COPY . /src
RUN pip install --no-cache-dir -c /src/constraints.txt '/src[mqtt,opcua]' \
    && useradd --uid 10001 --create-home softsense \
    && install -d -o softsense /data
USER softsense
WORKDIR /data
ENTRYPOINT ["softsense"]
