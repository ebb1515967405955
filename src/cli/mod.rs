//! The `muster` command.

mod api;
mod backup;
mod calls;
mod check;
mod cluster;
mod demo;
mod draft;
mod host;
mod import;
mod init;
mod load;
mod manual;
mod passwd;
mod serve;
mod status;
mod table;
mod values;

use std::fmt::Display;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Parser, Subcommand};

type Outcome<T = ()> = Result<T, Box<dyn std::error::Error>>;

const FIRST_STEPS: &str = "Start with `muster demo`, and then `muster init`.";
const NOTES: &str = "\
    Commands that ask a running server find it in --config, or else in muster.toml or /etc/muster/muster.toml.\n\
    MUSTER_TOKEN replaces that file's admin token.\n\n\
    The exit status is 0 for success, 1 for a failure and 2 for a wrong option.";

/// A sharded SIP proxy engine that runs 3GPP MCPTT push-to-talk group calls.
#[derive(Parser)]
#[command(name = "muster", version, after_help = FIRST_STEPS, after_long_help = [FIRST_STEPS, NOTES].join("\n\n"))]
struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Play a few calls between a real server and simulated radios on loopback, and draw them
    Demo {
        /// Also write every packet to a capture file for Wireshark
        #[arg(long, value_name = "FILE")]
        pcap: Option<PathBuf>,
    },
    /// Write a working set-up with a group, three users and an admin token. No file is replaced
    Init(init::InitOptions),
    /// Validate a configuration and every document that it names
    Check(check::CheckOptions),
    /// Run the server. SIGHUP reloads the configuration, and SIGTERM drains and stops
    Serve {
        /// The configuration file [default: a built-in sample on loopback]
        #[arg(short, long, value_name = "FILE")]
        config: Option<PathBuf>,
    },
    /// Show how a running server, and its cluster, are doing
    Status(status::StatusOptions),
    /// List the calls under way and the latest that have ended, or show why one failed
    Calls(calls::CallsOptions),
    /// Have a running server read its files again, and show the outcome
    Reload(api::ApiOptions),
    /// Make groups from a spreadsheet's CSV file
    Import(import::ImportOptions),
    /// Read a password from standard input, and print its lines for the registrar's users file
    Passwd {
        /// The user's name and the registrar's domain
        #[arg(value_name = "NAME@DOMAIN")]
        user: String,
    },
    /// Copy the store of a running or stopped server to a new file
    Backup(backup::BackupOptions),
    /// Load a backup into an empty store
    Restore(backup::BackupOptions),
    /// Offer group calls with speech at a set rate for a set time, and report the delays
    Load(load::LoadOptions),
    /// Run etcd and three nodes on loopback, to try a cluster
    Cluster(cluster::ClusterOptions),
    /// Print the completions for a shell
    Completions { shell: clap_complete::Shell },
    /// Print the man page
    Man {
        /// Write it to this folder, with a page for each command
        folder: Option<PathBuf>,
    },
}

#[derive(clap::Args)]
struct ConfigFile {
    /// The configuration file [default: muster.toml, or else /etc/muster/muster.toml]
    #[arg(short = 'c', long = "config", value_name = "FILE")]
    named: Option<PathBuf>,
}

impl ConfigFile {
    fn path(&self) -> Outcome<PathBuf> {
        // A path that we may not access counts as found, so that the error names the real cause.
        let mut usual = ["muster.toml", "/etc/muster/muster.toml"].into_iter().map(PathBuf::from);
        let found = self.named.clone().or_else(|| usual.find(|path| path.try_exists().unwrap_or(true)));
        Ok(found
            .ok_or("there is no muster.toml here or in /etc/muster; name one with --config, or run `muster init`")?)
    }
}

/// As in "1 call" and "2 calls".
fn counted(count: impl Display, noun: &str) -> String {
    let count = count.to_string();
    format!("{count} {noun}{}", if count == "1" { "" } else { "s" })
}

pub fn main() -> ExitCode {
    let outcome = match Arguments::parse().command {
        Command::Demo { pcap } => demo::run(pcap.as_deref()),
        Command::Init(options) => init::run(&options),
        Command::Check(options) => check::run(&options),
        Command::Serve { config } => {
            if config.is_none() && std::path::Path::new("muster.toml").exists() {
                eprintln!("warning: this is the built-in sample; --config muster.toml serves the file that is here");
            }
            serve::run(config.as_deref())
        }
        Command::Status(options) => status::run(&options),
        Command::Calls(options) => calls::run(&options),
        Command::Reload(target) => status::reload(&target),
        Command::Import(options) => import::run(&options),
        Command::Passwd { user } => passwd::run(&user),
        Command::Backup(options) => backup::back_up(&options),
        Command::Restore(options) => backup::restore(&options),
        Command::Load(options) => load::run(&options),
        Command::Cluster(options) => cluster::run(&options),
        Command::Completions { shell } => manual::completions(shell),
        Command::Man { folder } => manual::man(folder.as_deref()),
    };
    match outcome {
        // A closed pipe, as after `| head`, is no error.
        Err(error)
            if error
                .downcast_ref::<std::io::Error>()
                .is_some_and(|error| error.kind() == std::io::ErrorKind::BrokenPipe) =>
        {
            ExitCode::SUCCESS
        }
        Err(error) => {
            error.to_string().lines().for_each(|line| eprintln!("error: {line}"));
            ExitCode::FAILURE
        }
        Ok(()) => ExitCode::SUCCESS,
    }
}
