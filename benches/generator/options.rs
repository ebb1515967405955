//! The command line.

use std::net::SocketAddrV4;
use std::path::PathBuf;

use clap::{Args, Parser, Subcommand, value_parser};

/// Offers load to a SIP server on loopback, and prints its figures as JSON.
#[derive(Parser)]
#[command(name = "generator")]
pub struct Options {
    #[command(subcommand)]
    pub mode: Option<Mode>,
}

#[derive(Subcommand)]
pub enum Mode {
    /// Plays both ends of INVITE, 100, 180, 200, ACK, BYE and 200 through a record-routing proxy
    Calls(CallOptions),
    /// Registers the users by UDP, and measures their refreshes in turn: each is REGISTER, 401, REGISTER and 200
    Register {
        #[command(flatten)]
        load: Load,
        #[command(flatten)]
        users: Users,
        /// Spreads the users over this many addresses from 127.1.0.1 up, in place of 127.0.0.1
        #[arg(long, default_value_t = 0, value_parser = value_parser!(u32).range(..=MOST_SOURCES))]
        sources: u32,
    },
    /// Opens a TLS connection for each user, registers on it, prints the figures, and stays idle
    IdleTls(IdleOptions),
}

const MOST_SOURCES: i64 = 1_000_000;

#[derive(Args)]
pub struct Load {
    /// The server's address and port, on loopback
    #[arg(value_parser = loopback)]
    pub server: SocketAddrV4,
    #[command(flatten)]
    pub pace: Pace,
}

#[derive(Args)]
pub struct Pace {
    /// Open loop: starts this many a second, and counts each delay from the time that was scheduled
    #[arg(long, value_parser = value_parser!(u32).range(1..=1_000_000), required_unless_present = "in_flight")]
    pub rate: Option<u32>,
    /// Closed loop: keeps this many under way
    #[arg(long, value_parser = value_parser!(u32).range(1..=10_000), conflicts_with = "rate")]
    pub in_flight: Option<u32>,
    /// How long to measure
    #[arg(long, default_value_t = 2.0, value_parser = seconds)]
    pub seconds: f64,
    /// Seconds of the same load beforehand, which are left out of the figures
    #[arg(long, default_value_t = 0.0, value_parser = seconds)]
    pub warm_up: f64,
    /// Seconds after which an attempt has failed. No request is retransmitted.
    #[arg(long, default_value_t = 1.0, value_parser = seconds)]
    pub timeout: f64,
    /// Stops after this many attempts, if that comes first
    #[arg(long, default_value_t = 5_000_000, value_parser = value_parser!(u32).range(1..=20_000_000))]
    pub most: u32,
}

#[derive(Args)]
pub struct Users {
    /// How many users register: user0, user1 and so on. Calls go to them in turn, or with none to a route.
    #[arg(long, default_value_t = 0, value_parser = value_parser!(u32).range(..=1_000_000))]
    pub users: u32,
    /// The number of the first user
    #[arg(long, default_value_t = 0, value_parser = value_parser!(u32).range(..=1_000_000))]
    pub first_user: u32,
    /// The domain of the users or of the route, and the realm
    #[arg(long, default_value = "callee.example")]
    pub domain: String,
    /// Every user's password
    #[arg(long, default_value = "generator")]
    pub password: String,
}

#[derive(Args)]
pub struct CallOptions {
    #[command(flatten)]
    pub load: Load,
    /// The port of 127.0.0.1 on which the callee listens
    #[arg(long)]
    pub callee_port: u16,
    /// Uses one TCP connection on each side, in place of UDP
    #[arg(long, conflicts_with_all = ["sources", "users"])]
    pub tcp: bool,
    /// Calls from this many addresses in turn, from 127.1.0.1 up, in place of 127.0.0.1. A call has three requests.
    #[arg(long, default_value_t = 0, value_parser = value_parser!(u32).range(..=MOST_SOURCES))]
    pub sources: u32,
    #[command(flatten)]
    pub users: Users,
    /// Offers loss-based overload control (RFC 7339), and withholds the share of new calls that the server asks for
    #[arg(long)]
    pub overload_control: bool,
    /// For the baseline, which replays one call: does not check that branches and bodies are each call's own
    #[arg(long)]
    pub replayed: bool,
    /// Writes the messages that the first call receives to this file, as lines of a side and hexadecimal bytes
    #[arg(long)]
    pub record: Option<PathBuf>,
}

#[derive(Args)]
pub struct IdleOptions {
    /// The server's address and port, on loopback
    #[arg(value_parser = loopback)]
    pub server: SocketAddrV4,
    #[command(flatten)]
    pub users: Users,
    /// A PEM file of the authority that vouches for the server's IP address
    #[arg(long)]
    pub ca: PathBuf,
    /// Seconds to stay idle. The run fails if the server has closed a connection by then.
    #[arg(long, default_value_t = 2.0, value_parser = seconds)]
    pub hold: f64,
}

fn loopback(text: &str) -> Result<SocketAddrV4, &'static str> {
    let address = text.parse::<SocketAddrV4>().ok();
    address.filter(|address| address.ip().is_loopback()).ok_or("give a loopback address, such as 127.0.0.1:5060")
}

fn seconds(text: &str) -> Result<f64, &'static str> {
    text.parse().ok().filter(|seconds| (0.0..=300.0).contains(seconds)).ok_or("give from 0 to 300 seconds")
}
