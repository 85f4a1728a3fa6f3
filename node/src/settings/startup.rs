//! The layers that a node starts with, and how the cluster's values go on top of them.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::path::Path;

use freshbound_protocol::message::Setting;

use super::catalog::{self, CATALOG, Definition};
use super::{SettingError, Settings, budget, file};

const VARIABLE_PREFIX: &str = "FRESHBOUND_";
const OTHER_VARIABLES: [&str; 3] = ["FRESHBOUND_ADDR", "FRESHBOUND_LOG", "FRESHBOUND_LOG_FORMAT"];
const ACCESS_VARIABLES: [&str; 6] = ["TOKEN", "TOKEN_FILE", "TLS_CA", "TLS_CERT", "TLS_KEY", "TLS_MUTUAL"];

/// The layers a node started with: default < TOML file < environment < `--set`.
#[derive(Clone, Debug, Default)]
pub struct Startup {
    /// For each setting that some layer gives, the checked text of the highest one and that layer's name.
    given: BTreeMap<&'static str, (String, &'static str)>,
}

impl Startup {
    /// Reads and checks every layer. Also returns warnings, about variables that look like settings but are none,
    /// and about sizes that do not fit in `memory.limit`.
    pub fn load(
        config: Option<&Path>,
        environment: impl IntoIterator<Item = (OsString, OsString)>,
        sets: &[String],
    ) -> Result<(Startup, Vec<String>), SettingError> {
        let mut startup = Startup::default();
        if let Some(path) = config {
            startup.given.extend(file::read(path)?.into_iter().map(|(name, value)| (name, (value, "file"))));
        }
        let mut warnings = Vec::new();
        for (variable, value) in environment {
            warnings.extend(startup.take_variable(&variable.to_string_lossy(), &value.to_string_lossy())?);
        }
        for set in sets {
            let (name, value) = set.split_once('=').ok_or_else(|| SettingError::NotAnAssignment(set.clone()))?;
            startup.give(catalog::find(name.trim())?, value, "flag")?;
        }
        warnings.extend(budget::excess(&startup.resolve(&BTreeMap::new())));
        Ok((startup, warnings))
    }

    /// The values in force. `cluster` holds those made by `config set`, which win over every start-up layer. One
    /// that this version does not understand is skipped: a newer node may have written it.
    pub fn resolve(&self, cluster: &BTreeMap<String, String>) -> Settings {
        let mut settings = Settings::default();
        for definition in CATALOG {
            let (value, _) = self.highest(definition, cluster);
            definition.apply(&mut settings, value).expect("only checked values are chosen");
        }
        settings
    }

    /// Every setting, with the text that [`Startup::resolve`] uses, and what that comes to if it follows the limit.
    pub fn describe(&self, cluster: &BTreeMap<String, String>) -> Vec<Setting> {
        let limit = self.resolve(cluster).memory_limit;
        let describe = |definition: &Definition| {
            let (value, source) = self.highest(definition, cluster);
            let resolved_bytes = budget::automatic(definition.name, value, limit);
            Setting { name: definition.name.into(), value: value.into(), source: source.into(), resolved_bytes }
        };
        CATALOG.iter().map(describe).collect()
    }

    fn highest<'a>(&'a self, definition: &Definition, cluster: &'a BTreeMap<String, String>) -> (&'a str, &'a str) {
        match (cluster.get(definition.name), self.given.get(definition.name)) {
            (Some(value), _) if definition.check(value).is_ok() => (value, "cluster"),
            (_, Some((value, source))) => (value, source),
            (_, None) => (definition.default, "default"),
        }
    }

    fn give(&mut self, definition: &Definition, value: &str, source: &'static str) -> Result<(), SettingError> {
        definition.check(value)?;
        self.given.insert(definition.name, (value.trim().to_owned(), source));
        Ok(())
    }

    /// Returns a warning for an unknown name: others write to the environment too, as Kubernetes does for a service.
    fn take_variable(&mut self, variable: &str, value: &str) -> Result<Option<String>, SettingError> {
        let Some(suffix) = variable.strip_prefix(VARIABLE_PREFIX) else { return Ok(None) };
        // Templates leave a variable empty to mean that it is not set.
        if value.is_empty() || OTHER_VARIABLES.contains(&variable) || ACCESS_VARIABLES.contains(&suffix) {
            return Ok(None);
        }
        let Some(definition) = CATALOG.iter().find(|definition| definition.variable() == variable) else {
            let nearest = catalog::nearest(&suffix.replacen('_', ".", 1)).variable();
            return Ok(Some(format!("ignoring {variable:?}, which is no setting; the nearest known one is {nearest}")));
        };
        self.give(definition, value, "environment")
            .map_err(|error| SettingError::Environment { variable: variable.to_owned(), reason: error.to_string() })?;
        Ok(None)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;
    use std::ffi::OsString;

    use super::{Settings, Startup};

    fn pairs<T: for<'a> From<&'a str>>(pairs: &[(&str, &str)]) -> impl Iterator<Item = (T, T)> {
        pairs.iter().map(|&(name, value)| (name.into(), value.into()))
    }

    #[test]
    fn each_layer_wins_over_those_below() {
        let config = tempfile::NamedTempFile::new().unwrap();
        let text = "log.retain = 1\nlog.max_size = 1\nserver.max_connections = 1\nfeed.history = '1MiB'";
        std::fs::write(&config, text).unwrap();
        let environment = pairs(&[("FRESHBOUND_LOG_MAX_SIZE", "2"), ("FRESHBOUND_SERVER_MAX_CONNECTIONS", "2")]);
        let sets = ["server.max_connections=3".to_owned(), "feed.history=3MiB".to_owned()];
        let (startup, _) = Startup::load(Some(config.path()), environment, &sets).unwrap();
        let cluster: BTreeMap<String, String> =
            pairs(&[("feed.history", "4MiB"), ("log.retain", "plenty"), ("from.the_future", "1")]).collect();

        let expected = Settings {
            log_retain: 1,
            log_max_size: 2,
            max_connections: 3,
            feed_history: 4 << 20,
            ..Settings::default()
        };
        assert_eq!(startup.resolve(&cluster), expected);
        let described = startup.describe(&cluster);
        let sources = ["store.write_buffer", "log.retain", "log.max_size", "feed.history", "server.max_connections"]
            .map(|name| &described.iter().find(|setting| setting.name == name).unwrap().source);
        assert_eq!(sources, ["default", "file", "environment", "cluster", "flag"]);
    }

    #[test]
    fn an_unknown_variable_only_warns() {
        let environment = [("FRESHBOUND_FEED_HISTROY", "1"), ("FRESHBOUND_LOG", "debug"), ("HOME", "/")];
        let (_, warnings) = Startup::load(None, pairs::<OsString>(&environment), &[]).unwrap();
        assert_eq!(warnings.len(), 1);
        assert!(warnings[0].ends_with("FRESHBOUND_FEED_HISTORY"), "{warnings:?}");
    }

    #[test]
    fn a_bad_value_names_its_variable() {
        let error = Startup::load(None, pairs(&[("FRESHBOUND_LOG_RETAIN", "lots")]), &[]).unwrap_err();
        assert!(error.to_string().starts_with("FRESHBOUND_LOG_RETAIN: log.retain cannot be \"lots\""), "{error}");
    }
}
