//! `muster load`: simulated radios that place group calls at a set rate, whatever becomes of the earlier ones.

mod call;
mod generator;
mod plot;
mod report;
mod site;
mod sockets;
mod tally;
mod throttle;

use std::fs::File;
use std::io::Write;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use indicatif::{ProgressBar, ProgressStyle};
use signal_hook::consts::{SIGINT, SIGTERM};

use self::call::Script;
use self::generator::Generator;
use self::report::LoadReport;
use self::site::Site;
pub use self::site::{group_files, route_to};
use self::sockets::{MAX_LEGS, RadioSockets};
use super::{Outcome, counted, values};
use crate::config::Config;
use crate::config::SAMPLE;
use crate::server::Server;

const DEFAULT_RATE: f64 = 20.0;
/// Seconds for which set-up and release occupy a group, with a fast server and with a slow one.
const FAST_OVERHEAD: f64 = 0.1;
const SLOW_OVERHEAD: f64 = 5.0;

#[derive(clap::Args)]
pub struct LoadOptions {
    /// The configuration of the running server to call [default: start a server of its own on loopback]
    #[arg(short, long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// The server's UDP address, or one for each node. Without --config, the groups are the built-in sample's
    #[arg(short, long, value_name = "ADDRESS", value_parser = values::udp_address)]
    target: Vec<SocketAddr>,
    /// Calls a second [default: 20, or as many as the groups allow]
    #[arg(short, long, value_parser = values::rate)]
    rate: Option<f64>,
    /// How long to place calls
    #[arg(short, long, value_name = "TIME", default_value = "10s", value_parser = values::duration)]
    duration: Duration,
    /// Members in each group of its own server, the caller included
    #[arg(short, long, default_value_t = 5, value_parser = values::members(), conflicts_with_all = ["config", "target"])]
    members: u32,
    /// Talk spurts in each call, by each member in turn. 0 is signalling alone
    #[arg(long, default_value_t = 2, value_parser = clap::value_parser!(u32).range(..=10_000))]
    spurts: u32,
    /// The length of a talk spurt
    #[arg(long, value_name = "TIME", default_value = "1s", value_parser = values::duration)]
    talk: Duration,
    /// The silence between talk spurts
    #[arg(long, value_name = "TIME", default_value = "250ms", value_parser = values::duration)]
    pause: Duration,
    /// Place emergency calls. They leave their groups in the emergency state
    #[arg(long)]
    emergency: bool,
    /// Call through the participating function, as the IMS core at this address by which the members have signed on
    #[arg(long, value_name = "ADDRESS", value_parser = values::udp_address, requires = "config")]
    ims_core: Option<SocketAddr>,
    /// Place every call, even if the server asks for fewer (RFC 7339)
    #[arg(long)]
    no_throttle: bool,
    /// Also write a report with plots, as one HTML file
    #[arg(long, value_name = "FILE")]
    report: Option<PathBuf>,
    /// Print the figures as JSON
    #[arg(long)]
    json: bool,
}

/// The load to put on the server.
#[derive(Clone, Copy)]
struct Offer {
    /// Calls a second.
    rate: f64,
    duration: Duration,
    script: Script,
}

impl Offer {
    fn calls(&self) -> u64 {
        ((self.rate * self.duration.as_secs_f64()).round() as u64).max(1)
    }

    /// How many calls overlap if set-up and release add `overhead` seconds to each.
    fn at_once(&self, overhead: f64) -> usize {
        let overlapping = self.rate * (self.script.length().as_secs_f64() + overhead);
        (overlapping.ceil() as u64).min(self.calls()) as usize
    }

    fn check_legs(&self, members: usize) -> Outcome {
        let legs = self.at_once(FAST_OVERHEAD).saturating_mul(members);
        if legs > MAX_LEGS {
            Err(format!(
                "this needs {legs} radios in calls at once, and one run has at most {MAX_LEGS}; \
                 lower --rate, or shorten the calls with --spurts or --talk"
            ))?;
        }
        Ok(())
    }
}

pub fn run(options: &LoadOptions) -> Outcome {
    let LoadOptions { spurts, talk, pause, emergency, no_throttle, .. } = *options;
    let script = Script { spurts, talk, pause, is_emergency: emergency, obeys_overload_control: !no_throttle };
    let mut offer = Offer { rate: options.rate.unwrap_or(DEFAULT_RATE), duration: options.duration, script };
    let (server, site, sockets) = if options.config.is_none() && options.target.is_empty() {
        own_server(&offer, options.members).map(|(server, site, sockets)| (Some(server), site, sockets))?
    } else {
        running_server(options, &mut offer).map(|(site, sockets)| (None, site, sockets))?
    };
    let mut generator = Generator::new(sockets, &site, offer)?;
    generator.await_servers()?;
    let create =
        |path: &PathBuf| File::create(path).map_err(|cause| format!("cannot write {}: {cause}", path.display()));
    let page = options.report.as_ref().map(create).transpose()?;

    let plan = describe(&offer, &site, server.is_some());
    eprintln!("{plan}");
    if let Some(console) = server.as_ref().and_then(Server::admin_url) {
        eprintln!("Its console is at {console} meanwhile.");
    }
    let stop = Arc::new(AtomicBool::new(false));
    for signal in [SIGINT, SIGTERM] {
        // The first signal ends the calls and prints the report. A second one ends the process at once.
        signal_hook::flag::register_conditional_default(signal, stop.clone())?;
        signal_hook::flag::register(signal, stop.clone())?;
    }
    let style = ProgressStyle::with_template("{elapsed:>4} {wide_bar} {pos}/{len} calls, {msg}")?;
    let bar = ProgressBar::new(offer.calls()).with_style(style);
    let tally = generator.run(&stop, &bar)?;
    bar.finish_and_clear();

    let report = LoadReport { plan: &plan, offer, tally: &tally };
    writeln!(std::io::stdout(), "{}", if options.json { format!("{:#}", report.json()) } else { report.text() })?;
    match page.zip(options.report.as_ref()) {
        Some((mut file, path)) => {
            file.write_all(report.html()?.as_bytes())?;
            eprintln!("\nThe report is in {}.", path.display());
        }
        None if server.is_some() && !options.json => {
            eprintln!(
                "\nNext: --rate for more calls, --report load.html for plots, or --config to call your own server."
            )
        }
        None => {}
    }
    let offered = counted(tally.offered, "call");
    match (tally.failed(), tally.throttled) {
        (0, 0) => Ok(()),
        (0, throttled) => Err(format!("the server was overloaded, and had {throttled} of {offered} throttled").into()),
        (failed, _) => Err(format!("{failed} of {offered} failed").into()),
    }
}

fn own_server(offer: &Offer, members: u32) -> Outcome<(Server, Site, RadioSockets)> {
    offer.check_legs(members as usize)?;
    let sockets = RadioSockets::bind((Ipv4Addr::LOCALHOST, 0).into())?;
    let settings = format!(
        "[sip]\nlisten = 'udp:127.0.0.1:0'\npin = false\n[media]\nports = 'any'\n[floor]\nt2 = '1day'\nt4 = 'infinite'\n\
         [mcptt]\ndomain = 'mcptt.example.org'\naffiliation = 'all-members'\n[admin]\nlisten = '127.0.0.1:0'\n{}",
        route_to(sockets.address)
    );
    let groups = group_files(offer.at_once(SLOW_OVERHEAD), members);
    let files = groups.iter().map(|(name, text)| (name.as_str(), text.as_str()));
    let config =
        Config::from_memory(&[("muster.toml", settings.as_str())].into_iter().chain(files).collect::<Vec<_>>())?;
    let server = Server::start(config.clone())?;
    let site = Site::of(&config, &[server.listening()[0].1.into()], None)?;
    Ok((server, site, sockets))
}

fn running_server(options: &LoadOptions, offer: &mut Offer) -> Outcome<(Site, RadioSockets)> {
    let config = options.config.as_ref().map_or_else(|| Config::from_memory(&SAMPLE), Config::load)?;
    let site = Site::of(&config, &options.target, options.ims_core)?;
    let (groups, length) = (site.groups.len(), offer.script.length());
    if options.rate.is_none() {
        offer.rate = offer.rate.min(groups as f64 / (length.as_secs_f64() + 1.0));
    }
    let needed = offer.at_once(FAST_OVERHEAD);
    if needed > groups {
        Err(format!(
            "this needs {needed} groups, since a group has one call at a time, and the server has {groups} that can be \
             called; lower --rate, or write a set-up with `muster init --load-groups {}`",
            offer.at_once(SLOW_OVERHEAD)
        ))?;
    }
    offer.check_legs(site.members() / groups)?;
    let sockets = RadioSockets::bind(site.radios)?;
    Ok((site, sockets))
}

fn describe(offer: &Offer, site: &Site, is_own: bool) -> String {
    let targets: Vec<_> = site.targets.iter().map(SocketAddr::to_string).collect();
    let speech = match offer.script.spurts {
        0 => "no speech".into(),
        spurts => format!("{} of {}", counted(spurts, "talk spurt"), humantime::format_duration(offer.script.talk)),
    };
    format!(
        "Calling {}{} at {} a second for {}: {} with {}, and {speech} in each call.",
        if is_own { "a server of its own on " } else { "" },
        targets.join(", "),
        counted((offer.rate * 100.0).round() / 100.0, "call"),
        humantime::format_duration(offer.duration),
        counted(site.groups.len(), "group"),
        counted(site.members(), "member"),
    )
}
