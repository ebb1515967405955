//! `muster demo`: real servers and simulated radios on loopback, with each call drawn as a ladder.

mod driver;
mod label;
mod ladder;
mod scenes;
mod systems;

use std::io::Write;
use std::path::Path;

use self::driver::Demo;
use super::Outcome;
use crate::admin::pcap::Capture;

pub fn run(pcap: Option<&Path>) -> Outcome {
    let create = |path: &Path| {
        std::fs::File::create(path)
            .and_then(Capture::new)
            .map_err(|error| format!("cannot write {}: {error}", path.display()))
    };
    let mut demo = Demo::new(pcap.map(create).transpose()?)?;
    let mut out = std::io::stdout();
    writeln!(
        out,
        "Muster is serving on {}. The radios are simulated; the servers, sockets and timers are real.",
        demo.server_addr()
    )?;
    for (number, scene) in (1..).zip(scenes::ALL) {
        writeln!(out, "\n{number}. {}\n", scene.title)?;
        demo.begin_scene(&scene.lifelines);
        let played = (scene.play)(&mut demo);
        write!(out, "{}", demo.ladder())?;
        played?;
    }
    match pcap {
        Some(path) => writeln!(out, "\nEvery packet is in {}.", path.display())?,
        None => writeln!(
            out,
            "\nNext: `muster demo --pcap calls.pcap` for Wireshark, or `muster serve` to run the server."
        )?,
    }
    Ok(())
}
