# On top of an official image. Make the directory `libtier` beside this file first:
#     scripts/bundle examples/container/libtier
# The image must have glibc, as new as that of the machine that made the bundle. Alpine will not do.
ARG IMAGE=valkey/valkey:9
FROM ${IMAGE}
COPY libtier /opt/libtier
ENV PATH=/opt/libtier/bin:$PATH LD_PRELOAD=/opt/libtier/lib/libtier.so
