# From the project's root: docker build -f deploy/container/Dockerfile -t sluicegate:0.1.0 .
FROM rust:1-bookworm AS build
RUN apt-get update && apt-get install -y --no-install-recommends cmake
WORKDIR /source
COPY . .
RUN cargo build --release --locked

FROM debian:bookworm-slim
RUN apt-get update && apt-get install -y --no-install-recommends ca-certificates \
    && rm -rf /var/lib/apt/lists/* \
    && install -d -o 10001 -g 10001 -m 0700 /var/lib/sluicegate
COPY --from=build /source/target/release/sluicegate /usr/local/bin/
USER 10001:10001
ENV SLUICEGATE_CONFIG=/etc/sluicegate/sluicegate.toml STATE_DIRECTORY=/var/lib/sluicegate
VOLUME /var/lib/sluicegate
EXPOSE 8080 9180
ENTRYPOINT ["sluicegate"]
CMD ["run"]
