# Two replicas of the control plane on PostgreSQL. This file has not been run.
#
#   keygate init --data keygate-data --database-url "$URL"
#   kubectl create namespace keygate
#   kubectl -n keygate create secret generic keygate --from-literal=database-url="$URL" \
#     --from-file=keygate-data/signing.key --from-file=keygate-data/jwt.key
#   kubectl apply -f deploy/kubernetes.yaml
#
# It serves plain HTTP, for a mesh to encrypt. Without one, add --tls-cert and --tls-key.
apiVersion: apps/v1
kind: Deployment
metadata: { name: keygate, namespace: keygate }
spec:
  replicas: 2
  selector:
    matchLabels: { app: keygate }
  template:
    metadata:
      labels: { app: keygate }
    spec:
      automountServiceAccountToken: false
      securityContext: { runAsNonRoot: true, fsGroup: 65532 }
      containers:
        - name: keygate
          image: registry.example.com/keygate:0.1.0
          env:
            - name: KEYGATE_DATABASE_URL
              valueFrom:
                secretKeyRef: { name: keygate, key: database-url }
          ports:
            - { name: http, containerPort: 7400 }
          readinessProbe:
            httpGet: { path: /healthz, port: http }
            periodSeconds: 2
          resources:
            requests: { cpu: 250m, memory: 256Mi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: keys, mountPath: /data, readOnly: true }
      volumes:
        - name: keys
          secret:
            secretName: keygate
            defaultMode: 0440
            items:
              - { key: signing.key, path: signing.key }
              - { key: jwt.key, path: jwt.key }
---
apiVersion: v1
kind: Service
metadata: { name: keygate, namespace: keygate }
spec:
  selector: { app: keygate }
  ports:
    - { name: http, port: 7400, targetPort: http }
