//! `ops/kubernetes.yaml`, with the secrets that docs/operations.md has the operator make.

use cluster_tests::eventually;
use serde_json::Value;

use super::site::{Content, Site, TOKEN, Workload};
use super::{Variables, expand, list, text, words, yaml_documents};

const NAMESPACE: &str = "shop";
const PROBES: [&str; 3] = ["startupProbe", "livenessProbe", "readinessProbe"];

struct Manifest(Vec<Value>);

impl Manifest {
    fn find(&self, kind: &str, name: &str) -> &Value {
        let found = self.0.iter().find(|object| object["kind"] == kind && object["metadata"]["name"] == name);
        found.unwrap_or_else(|| panic!("there is no {kind} named {name}"))
    }

    fn set(&self) -> &Value {
        &self.find("StatefulSet", "freshbound")["spec"]
    }

    fn container(&self) -> &Value {
        &self.set()["template"]["spec"]["containers"][0]
    }

    fn port(&self, name: &Value) -> u16 {
        named(&self.container()["ports"], name)["containerPort"].as_u64().unwrap().try_into().unwrap()
    }

    fn pod(&self, ordinal: u64) -> Workload {
        let (pod, mut variables) = (format!("freshbound-{ordinal}"), Variables::new());
        for variable in list(&self.container()["env"]) {
            let value = match variable["valueFrom"]["fieldRef"]["fieldPath"].as_str() {
                Some("metadata.name") => pod.clone(),
                Some("metadata.namespace") => NAMESPACE.to_owned(),
                _ => expand(text(&variable["value"]), ("$(", ')'), &variables),
            };
            variables.insert(text(&variable["name"]).to_owned(), value);
        }
        let (mounts, claim) = (&self.container()["volumeMounts"], &self.set()["volumeClaimTemplates"][0]);
        let files = list(&self.set()["template"]["spec"]["volumes"]).iter().flat_map(|volume| {
            let folder = text(&named(mounts, &volume["name"])["mountPath"]);
            self.files_in(volume).into_iter().map(move |(name, content)| (format!("{folder}/{name}"), content))
        });
        let argument = |word| expand(text(word), ("$(", ')'), &variables);
        Workload {
            host: format!("{pod}.{}.{NAMESPACE}.svc", text(&self.set()["serviceName"])),
            arguments: list(&self.container()["args"]).iter().map(argument).collect(),
            files: files.collect(),
            volume: text(&named(mounts, &claim["metadata"]["name"])["mountPath"]).to_owned(),
            port: self.port(&self.find("Service", "freshbound")["spec"]["ports"][0]["targetPort"]),
            variables,
        }
    }

    fn files_in(&self, volume: &Value) -> Vec<(&str, Content)> {
        match volume["secret"]["secretName"].as_str() {
            Some("freshbound-token") => vec![("token", Content::Text(TOKEN.to_owned()))],
            Some("freshbound-tls") => {
                vec![("ca.crt", Content::Authority), ("tls.crt", Content::Certificate), ("tls.key", Content::Key)]
            }
            _ => {
                let data = self.find("ConfigMap", text(&volume["configMap"]["name"]))["data"].as_object().unwrap();
                data.iter().map(|(name, value)| (&**name, Content::Text(text(value).to_owned()))).collect()
            }
        }
    }

    async fn probe(&self, site: &Site, node: usize) -> anyhow::Result<[u16; 3]> {
        let mut statuses = [0; 3];
        for (status, probe) in statuses.iter_mut().zip(PROBES) {
            let get = &self.container()[probe]["httpGet"];
            *status = site.probe(node, self.port(&get["port"]), text(&get["path"])).await?;
        }
        Ok(statuses)
    }
}

fn named<'a>(items: &'a Value, name: &Value) -> &'a Value {
    list(items).iter().find(|item| item["name"] == *name).unwrap_or_else(|| panic!("nothing is named {name}"))
}

#[tokio::test]
async fn the_stateful_set_runs_and_a_pod_without_a_majority_is_alive_but_not_ready() {
    let manifest = Manifest(yaml_documents("kubernetes.yaml"));
    let (set, budget) = (manifest.set(), &manifest.find("PodDisruptionBudget", "freshbound")["spec"]);
    let (replicas, members) = (set["replicas"].as_u64().unwrap(), manifest.find("Service", text(&set["serviceName"])));
    assert!(2 * budget["maxUnavailable"].as_u64().unwrap() < replicas, "a drain leaves a majority");
    let clients = &manifest.find("Service", "freshbound")["spec"]["selector"];
    for selector in
        [&set["selector"]["matchLabels"], &budget["selector"]["matchLabels"], &members["spec"]["selector"], clients]
    {
        assert_eq!(*selector, set["template"]["metadata"]["labels"]);
    }
    // No pod is ready before the others run, and can be found.
    assert!(set["podManagementPolicy"] == "Parallel" && members["spec"]["publishNotReadyAddresses"] == true);

    let pods: Vec<_> = (0..replicas).map(|ordinal| manifest.pod(ordinal)).collect();
    pods.iter().for_each(Workload::assert_listens_everywhere);
    let mut site = Site::start(pods).await;
    assert_eq!(site.setting("disk.cache_size").await, ["5GiB", "file"]);
    site.check_token_and_restart().await;
    assert_eq!(site.command(1, &words("get key --timeout 15s")).run().await.success().stdout.trim(), "kept");
    for node in site.nodes() {
        eventually("every probe passes", async || Ok(manifest.probe(&site, node).await? == [200; 3])).await;
    }
    site.stop_all_but(1).await;
    eventually("only readiness fails", async || Ok(manifest.probe(&site, 0).await? == [200, 200, 503])).await;
}
