# Put the libtier package beside this file. The image must have glibc: Alpine will not do.
FROM debian:12-slim
COPY libtier_*.deb /tmp/
RUN apt-get update \
    && apt-get install --yes --no-install-recommends redis-server /tmp/libtier_*.deb \
    && rm -rf /var/lib/apt/lists/* /tmp/*.deb
# For a file tier. A volume that is mounted here takes its owner from this directory.
RUN install -d -o redis -g redis -m 700 /var/cache/redis
USER redis
WORKDIR /var/lib/redis
CMD ["tier", "run", "--", "redis-server"]
