//! `muster cluster`: etcd and three nodes on loopback, to try a cluster.

mod child;

use std::io::{self, Write};
use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

use self::child::Child;
use super::table::Table;
use super::{Outcome, init, load};
use crate::config::Config;

const NODES: [&str; 3] = ["a", "b", "c"];
const ETCD_FILE: &str = "etcd.yml";
/// Enough for the default rate of `muster load`, with calls of ten seconds.
const GROUPS: usize = 250;

#[derive(clap::Args)]
pub struct ClusterOptions {
    /// For the nodes' configurations and logs, and etcd's data. One from an earlier run is used as it is
    #[arg(default_value = "muster-cluster")]
    folder: PathBuf,
    /// The first of nine ports on loopback, for a new folder
    #[arg(long, default_value_t = 7060, value_parser = clap::value_parser!(u16).range(1024..=65_000))]
    port: u16,
    /// The etcd program
    #[arg(long, value_name = "PROGRAM", default_value = "etcd")]
    etcd: PathBuf,
}

pub fn run(ClusterOptions { folder, port, etcd }: &ClusterOptions) -> Outcome {
    let stop = Arc::new(AtomicBool::new(false));
    for signal in [SIGINT, SIGTERM, SIGHUP] {
        signal_hook::flag::register(signal, stop.clone())?;
    }
    let is_stopping = || stop.load(Ordering::Relaxed);
    Command::new(etcd).arg("--version").output().map_err(|cause| {
        format!("cannot run {}: {cause}; install it (Debian's etcd-server), or name it with --etcd", etcd.display())
    })?;
    if !folder.join(ETCD_FILE).exists() {
        init::write_new(folder, &files(*port)?)?;
    }
    // Lock the folder, since two runs in it would write over each other's logs.
    let lock = std::fs::File::open(folder.join(ETCD_FILE))?;
    lock.try_lock().map_err(|_| format!("the cluster in {} is running already", folder.display()))?;

    // etcd runs in the cluster's folder, so a relative path to the program must be made absolute.
    let mut command =
        Command::new(if etcd.components().count() > 1 { std::path::absolute(etcd)? } else { etcd.clone() });
    command.args(["--config-file", ETCD_FILE]).current_dir(folder);
    let mut etcd = Child::start("etcd".into(), &mut command, folder.join("etcd.log"))?;
    etcd.await_start("ready to serve client requests", is_stopping)?;
    let mut nodes = Vec::new();
    for name in NODES {
        let mut command = Command::new(std::env::current_exe()?);
        command.args(["serve", "--config"]).arg(config_of(folder, name));
        nodes.push(Child::start(format!("node {name}"), &mut command, folder.join(format!("{name}.log")))?);
    }
    nodes.iter_mut().try_for_each(|node| node.await_start("ready:", is_stopping))?;
    write!(io::stdout(), "{}", guide(folder, &etcd, &nodes)?)?;

    let mut running: Vec<_> = nodes.iter_mut().chain([&mut etcd]).collect();
    while !is_stopping() {
        std::thread::sleep(child::POLL);
        running.retain_mut(|child| {
            let status = child.exit_status();
            status
                .inspect(|status| eprintln!("{} has stopped ({status}); see {}", child.name, child.log.display()))
                .is_none()
        });
    }
    // Stop the nodes before etcd, so that they can still give up their slots.
    nodes.iter_mut().for_each(Child::interrupt);
    Ok(())
}

fn config_of(folder: &Path, node: &str) -> PathBuf {
    folder.join(format!("{node}.toml"))
}

fn files(first_port: u16) -> Outcome<Vec<(String, String)>> {
    let address = |offset| SocketAddr::from((Ipv4Addr::LOCALHOST, first_port + offset));
    let (clients, peers, radios, token) = (address(6), address(7), address(8), init::secret::<24>()?);
    let mut files = load::group_files(GROUPS, 5);
    for (index, node) in (0..).zip(NODES) {
        let (sip, admin, route) = (address(index), address(3 + index), load::route_to(radios));
        let text = format!(
            include_str!("node.toml"),
            node = node,
            sip = sip,
            admin = admin,
            token = token,
            etcd = clients,
            route = route
        );
        files.push((format!("{node}.toml"), text));
    }
    files.push((ETCD_FILE.into(), format!(include_str!("etcd.yml"), clients = clients, peers = peers)));
    Ok(files)
}

fn guide(folder: &Path, etcd: &Child, nodes: &[Child]) -> Outcome<String> {
    let mut table = Table::new();
    table.row(["", "PID", "SIP", "CONSOLE"]);
    for (name, node) in NODES.into_iter().zip(nodes) {
        let config = Config::load(config_of(folder, name))?;
        let console = config.admin.map(|admin| admin.url()).unwrap_or_default();
        table.row([node.name.clone(), node.id().to_string(), config.runtime.listen[0].1.to_string(), console]);
    }
    table.row([etcd.name.clone(), etcd.id().to_string()]);
    let (first, last, victim) = (config_of(folder, NODES[0]), config_of(folder, NODES[2]), nodes[2].id());
    let (first, last) = (first.display(), last.display());
    Ok(format!(
        "The cluster is ready. The consoles' token is in {first}.\n\n{table}\n\
         In another terminal:\n\n  \
         muster status --config {first}\n  \
         muster load --config {first} --duration 60s --spurts 8 &\n  \
         kill -KILL {victim}    # the calls of node c move to the others\n  \
         muster serve --config {last}    # it takes its share again\n\n\
         Ctrl-C stops the cluster.\n"
    ))
}
