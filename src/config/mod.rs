//! Reads the configuration file, and the documents that it names, into each part's own settings type.

mod admin;
mod cluster;
mod documents;
mod files;
mod gms;
mod network;
mod outline;
mod problem;
mod section;
mod service;
mod values;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

pub use self::files::Files;
pub use self::outline::Outline;
use self::problem::Problems;
pub use self::problem::{ConfigError, Problem};
use self::section::{TomlDocument, TomlSection};
use crate::admin::{AdminSettings, LogSettings, RecordSettings};
use crate::directory::Directory;
use crate::store::Origins;
use crate::{engine, runtime};

/// The files of `examples/`, which `muster serve` runs when it is given no others.
pub const SAMPLE: [(&str, &str); 2] = [
    ("muster.toml", include_str!("../../examples/muster.toml")),
    ("groups/rescue.xml", include_str!("../../examples/groups/rescue.xml")),
];

/// A configuration that has been read and checked, with all its documents.
#[derive(Clone, Debug)]
pub struct Config {
    pub(crate) engine: engine::EngineSettings,
    pub(crate) runtime: runtime::RuntimeSettings,
    pub(crate) gms: Option<crate::gms::GmsSettings>,
    pub(crate) cluster: Option<crate::cluster::ClusterSettings>,
    /// The store's folder. `None` if there is nothing to store, or if the configuration is held in memory and names no
    /// folder.
    pub(crate) store: Option<PathBuf>,
    pub(crate) drain_timeout: Duration,
    pub(crate) admin: Option<crate::admin::HttpSettings>,
    pub(crate) records: RecordSettings,
    pub(crate) log: LogSettings,
    /// The file that a reload reads. `None` for a configuration held in memory.
    pub(crate) path: Option<PathBuf>,
    pub(crate) origins: Arc<Origins>,
    pub(crate) warnings: Vec<Problem>,
}

impl Config {
    /// Reads a configuration file. Relative paths in it start at its folder.
    pub fn load(path: impl AsRef<Path>) -> Result<Config, ConfigError> {
        Config::read(&Files::Disk, path.as_ref())
    }

    /// Reads files held in memory, by name and content. The first is the configuration.
    pub(crate) fn from_memory(files: &[(&str, &str)]) -> Result<Config, ConfigError> {
        let held = files.iter().map(|(name, content)| (PathBuf::from(name), content.as_bytes().to_vec()));
        Config::read(&Files::Memory(held.collect()), Path::new(files.first().map_or("", |(name, _)| name)))
    }

    fn read(files: &Files, path: &Path) -> Result<Config, ConfigError> {
        let text = files.read(path).map_err(|problem| ConfigError::new(vec![problem]))?;
        let document = TomlDocument::parse(path, &text)?;
        let mut config = Config::from_sections(files, document.root());
        config.path = matches!(files, Files::Disk).then(|| path.to_owned());
        config.origins = Arc::new(document.take_origins());
        let Problems { errors, warnings } = document.into_problems();
        config.warnings = warnings;
        if errors.is_empty() { Ok(config) } else { Err(ConfigError::new(errors)) }
    }

    /// A faulty value is reported and replaced by its default, so that one run finds every fault.
    fn from_sections(files: &Files, mut root: TomlSection<'_>) -> Config {
        let mut directory = Directory::default();
        let mut sip = root.section("sip");
        let routes = network::routes(root.sections("route"));
        let mut runtime = network::runtime(&mut root, &mut sip, &routes);
        let mcptt = service::mcptt(files, root.section("mcptt"), &mut directory);
        let (media, ports) = service::media(root.section("media"), root.section("floor"), &runtime.listen);
        runtime.media = mcptt.is_some().then_some(ports);
        let registrar = service::registrar(files, &mut root, mcptt.as_ref(), &mut directory);
        let (overload, rate_limit) = network::overload(root.section("overload"));
        let mut store = root.section("store");
        let folder = store.path("path").or_else(|| matches!(files, Files::Disk).then(|| root.resolve("state")));
        let is_durable = folder.is_some() || root.has("cluster");
        let checkpoint = store.get("checkpoint", values::period_or("off"));
        let engine = engine::EngineSettings {
            shards: sip.get("shards", values::number(1..=255)).unwrap_or_else(|| runtime::cores().len().clamp(1, 255)),
            trusted: network::trusted(&mut sip),
            timing: network::timing(&mut sip),
            max_message_size: sip.get("max_message_size", values::number(2048..=16 << 20)).unwrap_or(65_535),
            overload,
            rate_limit,
            checkpoint: checkpoint.unwrap_or(is_durable.then_some(Duration::from_millis(200))),
            proxy: Arc::new(service::proxy(root.section("proxy"), registrar)),
            mcptt: mcptt.map(Arc::new),
            media,
            routes: Arc::new(routes),
            directory: Arc::new(directory),
        };
        let cluster = cluster::cluster(&mut root, &engine, &runtime);
        let gms = gms::gms(root.section("gms"), &engine, &runtime);
        if engine.mcptt.is_some() && gms.is_none() && engine.directory.groups().len() == 0 {
            root.warn(
                "mcptt",
                "there is no group document (a file ending in .xml), so every group call will be refused",
            );
        }
        let needs_store = engine.mcptt.is_some() || engine.proxy.registrar.is_some();
        if !needs_store && engine.routes.all().is_empty() {
            root.warn(
                "route",
                "there is no route, registrar or [mcptt], so only requests that name an address are forwarded",
            );
        }
        Config {
            admin: admin::admin(root.section("admin")),
            records: admin::records(root.section("records"), folder.as_ref().map(|folder| folder.join("records"))),
            log: admin::log(root.section("log")),
            store: folder.filter(|_| needs_store),
            drain_timeout: sip.get("drain_timeout", values::duration).unwrap_or(Duration::from_secs(30)),
            path: None,
            origins: Arc::default(),
            warnings: Vec::new(),
            engine,
            runtime,
            gms,
            cluster,
        }
    }

    pub(crate) fn admin_settings(&self) -> AdminSettings {
        AdminSettings { http: self.admin.clone(), records: self.records.clone(), origins: self.origins.clone() }
    }

    /// How many of each thing it defines, in words.
    pub(crate) fn summary(&self) -> String {
        let directory = &self.engine.directory;
        let counts = [
            (self.runtime.listen.len(), "listener"),
            (self.engine.shards, "shard"),
            (self.engine.routes.all().len(), "route"),
            (directory.groups().len() + self.gms.as_ref().map_or(0, |gms| gms.groups.len()), "group"),
            (directory.groups().map(|group| group.len()).sum(), "member"),
            (directory.profiles().len(), "profile"),
            (directory.accounts().len(), "account"),
        ];
        counts.map(|(count, noun)| format!("{count} {noun}{}", if count == 1 { "" } else { "s" })).join(", ")
    }

    /// The keys that differ in `new` and are fixed for as long as a server runs.
    pub(crate) fn needs_restart_for(&self, new: &Config) -> Vec<&'static str> {
        let admin_listen = |config: &Config| config.admin.as_ref().map(|admin| admin.listen);
        let (moves_admin, records_differ) = (admin_listen(self) != admin_listen(new), self.records != new.records);
        let log_format_differs = self.log.json != new.log.json;
        let gms_differs = self.gms != new.gms;
        let (moves_store, cluster_differs) = (self.store != new.store, self.cluster != new.cluster);
        let (old_engine, new_engine, old, new) = (&self.engine, &new.engine, &self.runtime, &new.runtime);
        let session_timer = |engine: &engine::EngineSettings| engine.mcptt.as_ref().map(|mcptt| mcptt.session_timer);
        let differences = [
            ("sip.listen", old.listen != new.listen),
            ("sip.advertise", old.advertise != new.advertise),
            ("sip.shards", old_engine.shards != new_engine.shards),
            ("sip.first_shard_port", old.first_shard_port != new.first_shard_port),
            ("sip.pin", old.pin != new.pin),
            ("sip.socket_buffer", old.socket_buffer != new.socket_buffer),
            ("sip.gather", old.gather != new.gather),
            ("sip.t1", old_engine.timing != new_engine.timing),
            ("proxy.timer_c", old_engine.proxy.timer_c != new_engine.proxy.timer_c),
            (
                "whether there is [mcptt], or its session timer keys",
                session_timer(old_engine) != session_timer(new_engine),
            ),
            ("store.path", moves_store),
            ("[media] or [floor]", old.media != new.media || old_engine.media != new_engine.media),
            ("[connections]", old.connections != new.connections),
            ("[gms]", gms_differs),
            ("[cluster]", cluster_differs),
            ("admin.listen", moves_admin),
            ("[records]", records_differ),
            ("log.format", log_format_differs),
            ("[dns]", old.name_servers != new.name_servers),
        ];
        differences.into_iter().filter(|(_, differs)| *differs).map(|(key, _)| key).collect()
    }
}

/// The engine's settings from files held in memory, the configuration first.
pub fn engine_settings(files: &[(&str, &str)]) -> Result<engine::EngineSettings, ConfigError> {
    Config::from_memory(files).map(|config| config.engine)
}
