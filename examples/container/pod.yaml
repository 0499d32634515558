# The official image, unchanged. An init container brings libtier in:
#     docker build --file Dockerfile.bundle --tag YOUR_REGISTRY/libtier-bundle .
#     kubectl exec valkey --container valkey -- /libtier/bin/tier stat 1
apiVersion: v1
kind: Pod
metadata:
  name: valkey
spec:
  securityContext:
    runAsNonRoot: true
    runAsUser: 999
    fsGroup: 999
    # This gives the `sigsegv` mechanism. See userfaultfd.json for a cheaper one.
    seccompProfile: {type: RuntimeDefault}
  volumes:
    - {name: libtier, emptyDir: {}}
    - {name: data, emptyDir: {}}
  initContainers:
    - name: libtier
      image: YOUR_REGISTRY/libtier-bundle
      command: [cp, -R, /opt/libtier/., /libtier]
      volumeMounts:
        - {name: libtier, mountPath: /libtier}
      securityContext: &confined
        allowPrivilegeEscalation: false
        readOnlyRootFilesystem: true
        capabilities: {drop: [ALL]}
  containers:
    - name: valkey
      image: valkey/valkey:9
      command: [/libtier/bin/tier, run, --, valkey-server, --maxmemory, 2gb]
      resources:
        limits: {memory: 2Gi}
      volumeMounts:
        - {name: libtier, mountPath: /libtier, readOnly: true}
        - {name: data, mountPath: /data}
      securityContext: *confined
