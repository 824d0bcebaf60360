# Three replicas with TLS, which form a cluster by themselves. They need the secret rla-tls:
# see docs/deployment.md.
apiVersion: v1
kind: Service
metadata:
  name: rla
spec:
  clusterIP: None
  # Replicas become ready by reaching each other, so their names must resolve before that.
  publishNotReadyAddresses: true
  selector:
    app.kubernetes.io/name: rla
  ports:
    - name: rla
      port: 7401
    - name: metrics
      port: 9401
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: rla
spec:
  maxUnavailable: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: rla
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: rla
spec:
  serviceName: rla
  replicas: 3
  # No replica is ready until all the founders run.
  podManagementPolicy: Parallel
  # A rolling update of parallel pods stops one even while another is down, and heeds no disruption
  # budget. So after a change to this file, run update.sh, which does.
  updateStrategy:
    type: OnDelete
  selector:
    matchLabels:
      app.kubernetes.io/name: rla
  template:
    metadata:
      labels:
        app.kubernetes.io/name: rla
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile:
          type: RuntimeDefault
      affinity:
        podAntiAffinity:
          preferredDuringSchedulingIgnoredDuringExecution:
            - weight: 100
              podAffinityTerm:
                topologyKey: kubernetes.io/hostname
                labelSelector:
                  matchLabels:
                    app.kubernetes.io/name: rla
      containers:
        - name: rla
          image: rla:1.1.0  # push it to your registry, and name it here
          args: [serve]
          env:
            - name: POD
              valueFrom:
                fieldRef:
                  fieldPath: metadata.name
            - name: NAMESPACE
              valueFrom:
                fieldRef:
                  fieldPath: metadata.namespace
            - name: DOMAIN
              value: rla.$(NAMESPACE).svc
            - name: RLA_ADVERTISE
              value: $(POD).$(DOMAIN):7401
            - name: RLA_FOUNDERS  # leave it as it is when you add or remove replicas
              value: rla-0.$(DOMAIN):7401,rla-1.$(DOMAIN):7401,rla-2.$(DOMAIN):7401
            - name: RLA_REPLACE_SELF  # a pod that has lost its volume takes its place again
              value: "1"
            - name: RLA_CLUSTER  # for commands run in the pod
              value: $(RLA_FOUNDERS)
            - name: RLA_TLS_CA
              value: /etc/rla/ca.pem
            - name: RLA_TLS_CERT
              value: /etc/rla/$(POD).$(DOMAIN).pem
            - name: RLA_TLS_KEY
              value: /etc/rla/$(POD).$(DOMAIN).key
          ports:
            - name: rla
              containerPort: 7401
            - name: metrics
              containerPort: 9401
          startupProbe:  # a replica first loads its data
            httpGet:
              path: /live
              port: metrics
            periodSeconds: 2
            failureThreshold: 300
          livenessProbe:
            httpGet:
              path: /live
              port: metrics
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet:
              path: /ready
              port: metrics
            periodSeconds: 2
            timeoutSeconds: 5
          resources:
            requests:
              cpu: 500m
              memory: 256Mi
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            - name: data
              mountPath: /var/lib/rla
            - name: tls
              mountPath: /etc/rla
              readOnly: true
      volumes:
        - name: tls
          secret:
            secretName: rla-tls
            defaultMode: 288  # 0440
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests:
            storage: 2Gi
