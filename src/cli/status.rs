//! `muster status` and `muster reload`.

use std::io::Write;
use std::time::Duration;

use serde_json::{Value, json};

use super::api::{self, ApiOptions, words};
use super::table::Table;
use super::{Outcome, counted};

#[derive(clap::Args)]
pub struct StatusOptions {
    /// Print every gauge and counter, as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    target: ApiOptions,
}

pub fn run(options: &StatusOptions) -> Outcome {
    let status = options.target.connect()?.get("status", &[])?;
    let text = if options.json { format!("{status:#}\n") } else { node(&status) + &cluster(&status) };
    Ok(write!(std::io::stdout(), "{text}")?)
}

pub fn reload(target: &ApiOptions) -> Outcome {
    let answer = target.connect()?.post("reload", &json!({}))?;
    api::print_warnings(&answer);
    Ok(writeln!(std::io::stdout(), "Reloaded: {}", words(&answer["summary"]))?)
}

fn number(value: &Value) -> u64 {
    value.as_u64().unwrap_or(0)
}

fn node(status: &Value) -> String {
    let (gauge, counter) = (|name| number(&status["gauges"][name]), |name| number(&status["counters"][name]));
    let nouns = |counts: &[(u64, &str)]| {
        counts.iter().map(|&(count, noun)| counted(count, noun)).collect::<Vec<_>>().join(", ")
    };
    let own = |key, noun| (number(&status[key]), noun);
    let mut table = Table::new();
    table.row(["Listening", &words(&status["listeners"])]);
    table.row(["Serving", &nouns(&[own("groups", "group"), own("profiles", "profile"), own("shards", "shard")])]);
    let now =
        [("sessions", "call"), ("legs", "leg"), ("bindings", "registered contact"), ("connections", "connection")];
    table.row(["Now", &nouns(&now.map(|(name, noun)| (gauge(name), noun)))]);
    let calls = ["answered", "abandoned", "refused"]
        .map(|fate| format!("{} {fate}", number(&status["counters"][format!("calls_{fate}")])));
    table.row(["Calls so far", &calls.join(", ")]);
    let notes = [
        ("In emergency", number(&status["emergencies"]), "group"),
        ("Proxied", counter("requests_proxied"), "request"),
        ("Overloaded", counter("requests_overloaded"), "refused request"),
    ];
    for (title, count, noun) in notes.into_iter().filter(|&(_, count, _)| count > 0) {
        table.row([title, &counted(count, noun)]);
    }
    let uptime = humantime::format_duration(Duration::from_secs(number(&status["uptime_seconds"])));
    format!("Muster {} is {}, and up for {uptime}.\n\n{table}", words(&status["version"]), words(&status["state"]))
}

fn cluster(status: &Value) -> String {
    let view = &status["cluster"];
    let Some(members) = view["members"].as_array() else { return String::new() };
    let mut table = Table::new();
    table.row(["NODE", "STATE", "SLOTS", "LINK", "VERSION", "SIP"]);
    for member in members {
        let link = match (member["name"] == view["node"], member["linked"] == true) {
            (true, _) => "this node",
            (_, true) => "up",
            (_, false) => "down",
        };
        let [name, state, slots, version, sip] =
            ["name", "state", "slots", "version", "sip"].map(|key| words(&member[key]));
        table.row([name, state, slots, link.into(), version, sip]);
    }
    let vacant = number(&view["vacant_slots"]);
    let faults = [
        (view["etcd_reachable"] == false).then(|| "This node cannot reach etcd.\n".into()),
        (view["acting"] == false).then(|| "This node has stopped acting for its slots.\n".into()),
        (vacant > 0).then(|| format!("No node serves {}.\n", counted(vacant, "slot"))),
        api::silent_nodes(status).map(|silent| format!("The counts are incomplete: {silent}.\n")),
    ];
    let faults: String = faults.into_iter().flatten().collect::<Vec<String>>().concat();
    format!(
        "\nThis is node {}. The counts are those of the whole cluster, which has {}.\n{faults}\n{table}",
        words(&view["node"]),
        counted(members.len(), "node")
    )
}
