"""Finds the cluster as kubectl does: KUBECONFIG, then ~/.kube/config, then a pod's service account."""

import os
from pathlib import Path

import kopf
import yaml
from kubernetes import client, config

_POD_NAMESPACE = Path("/var/run/secrets/kubernetes.io/serviceaccount/namespace")


class ClusterError(Exception):
    """The process cannot work with its cluster. The message says why."""


class Cluster:
    """The cluster that was current at start. A later `kubectl config use-context` does not move the process."""

    def __init__(self, namespace: str | None = None) -> None:
        self._configuration = client.Configuration()
        paths = os.environ.get("KUBECONFIG") or "~/.kube/config"
        try:
            if any(Path(path).expanduser().is_file() for path in paths.split(os.pathsep)):
                config.load_kube_config(paths, client_configuration=self._configuration, persist_config=False)
                own = config.list_kube_config_contexts(paths)[1]["context"].get("namespace")
            elif "KUBERNETES_SERVICE_HOST" in os.environ:
                config.load_incluster_config(self._configuration)
                own = namespace or _POD_NAMESPACE.read_text().strip()
            else:
                raise ClusterError(f"no cluster found: there is no kubeconfig at {paths}, and this is not a pod")
        except yaml.YAMLError:
            # The parser's own message quotes the file, which holds credentials.
            raise ClusterError(f"the kubeconfig at {paths} is not valid YAML") from None
        except (config.ConfigException, OSError, TypeError, AttributeError, KeyError) as error:
            raise ClusterError(f"cannot load the cluster's credentials (kubeconfig: {paths}): {error}") from error
        self.namespace: str = namespace or own or "default"
        """The namespace of the process's own Secrets."""

    def connection(self) -> kopf.ConnectionInfo:
        """The address and today's credentials. Call it for each use, since tokens rotate."""
        found = self._configuration
        scheme, _, token = (found.get_api_key_with_prefix("BearerToken") or "").strip().rpartition(" ")
        return kopf.ConnectionInfo(
            server=found.host,
            ca_path=found.ssl_ca_cert,
            insecure=not found.verify_ssl,
            scheme=scheme or None,
            token=token or None,
            certificate_path=found.cert_file,
            private_key_path=found.key_file,
            proxy_url=found.proxy,
        )
