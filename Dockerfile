FROM rust:1.95-bookworm AS build
WORKDIR /source
COPY . .
RUN cargo build --profile dist --locked

FROM debian:bookworm-slim
RUN useradd --system --uid 10001 ledger && install -d -m 0700 -o ledger /data
COPY --from=build /source/target/dist/license-ledger /usr/local/bin/
USER ledger
ENV LEDGER_DATA_DIR=/data LEDGER_LISTEN=0.0.0.0:8080
# It holds the signing keys, which no backup of the database has.
VOLUME /data
EXPOSE 8080
ENTRYPOINT ["license-ledger"]
CMD ["serve"]
