# Three voters, with a token and TLS. Set the image, and make the two secrets first: docs/operations.md has the steps.

# It gives each pod its name. Members must find each other before any of them is ready.
apiVersion: v1
kind: Service
metadata:
  name: freshbound-members
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector:
    app.kubernetes.io/name: freshbound
  ports:
    - { name: freshbound, port: 7400, targetPort: freshbound }
    - { name: http, port: 7600, targetPort: http }
---
# For clients. It leads only to nodes that can prove freshness.
apiVersion: v1
kind: Service
metadata:
  name: freshbound
spec:
  selector:
    app.kubernetes.io/name: freshbound
  ports:
    - { name: freshbound, port: 7400, targetPort: freshbound }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: freshbound
spec:
  maxUnavailable: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: freshbound
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: freshbound
data:
  # It is read at start. freshbound.toml, beside this file, lists every setting.
  freshbound.toml: |
    [memory]
    # Of the container's limit, which also has to hold the kernel's cache of the node's files.
    limit = "80%"

    [disk]
    # It shares the volume with the store and the log.
    cache_size = "5GiB"
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: freshbound
spec:
  serviceName: freshbound-members
  # Changing this does not change the cluster's members: see docs/operations.md.
  replicas: 3
  # No pod is ready without a majority, so in order the second would never start.
  podManagementPolicy: Parallel
  # Time for clients to settle between two restarts.
  minReadySeconds: 10
  selector:
    matchLabels:
      app.kubernetes.io/name: freshbound
  template:
    metadata:
      labels:
        app.kubernetes.io/name: freshbound
    spec:
      # The services would add FRESHBOUND_PORT and the like, which a node warns of as unknown settings.
      enableServiceLinks: false
      automountServiceAccountToken: false
      terminationGracePeriodSeconds: 15
      securityContext:
        runAsNonRoot: true
        fsGroup: 7400
        # Otherwise every start would open the data files to the group.
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: { type: RuntimeDefault }
      affinity:
        podAntiAffinity:
          requiredDuringSchedulingIgnoredDuringExecution:
            - topologyKey: kubernetes.io/hostname
              labelSelector:
                matchLabels:
                  app.kubernetes.io/name: freshbound
      containers:
        - name: freshbound
          image: freshbound:0.1.0
          args:
            - serve
            - --data-dir=/var/lib/freshbound/data
            - --config=/etc/freshbound/config/freshbound.toml
            - --listen=0.0.0.0:7400
            - --http-listen=0.0.0.0:7600
            - --advertise=$(POD).$(DOMAIN):7400
            - --peers=freshbound-0.$(DOMAIN):7400,freshbound-1.$(DOMAIN):7400,freshbound-2.$(DOMAIN):7400
          # The command line reads the last five too, so it needs no flags under `kubectl exec`.
          env:
            - { name: POD, valueFrom: { fieldRef: { fieldPath: metadata.name } } }
            - { name: NAMESPACE, valueFrom: { fieldRef: { fieldPath: metadata.namespace } } }
            - { name: DOMAIN, value: "freshbound-members.$(NAMESPACE).svc" }
            - { name: FRESHBOUND_ADDR, value: "$(POD).$(DOMAIN):7400" }
            - { name: FRESHBOUND_TOKEN_FILE, value: /etc/freshbound/token/token }
            - { name: FRESHBOUND_TLS_CA, value: /etc/freshbound/tls/ca.crt }
            - { name: FRESHBOUND_TLS_CERT, value: /etc/freshbound/tls/tls.crt }
            - { name: FRESHBOUND_TLS_KEY, value: /etc/freshbound/tls/tls.key }
          ports:
            - { name: freshbound, containerPort: 7400 }
            - { name: http, containerPort: 7600 }
          # These two routes need no token and no TLS. A start reads the whole log before it answers.
          startupProbe:
            httpGet: { path: /healthz, port: http }
            periodSeconds: 2
            failureThreshold: 300
          # Not /readyz: restarting the nodes that are left would not bring back a majority.
          livenessProbe:
            httpGet: { path: /healthz, port: http }
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: { path: /readyz, port: http }
            periodSeconds: 2
            timeoutSeconds: 2
            failureThreshold: 3
          # There is no limit on CPU, as a throttled node misses heartbeats.
          resources:
            requests: { cpu: "2", memory: 4Gi }
            limits: { memory: 4Gi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: data, mountPath: /var/lib/freshbound }
            - { name: config, mountPath: /etc/freshbound/config, readOnly: true }
            - { name: token, mountPath: /etc/freshbound/token, readOnly: true }
            - { name: tls, mountPath: /etc/freshbound/tls, readOnly: true }
      # 288 is 0440.
      volumes:
        - { name: config, configMap: { name: freshbound } }
        - { name: token, secret: { secretName: freshbound-token, defaultMode: 288 } }
        - { name: tls, secret: { secretName: freshbound-tls, defaultMode: 288 } }
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: { storage: 50Gi }
