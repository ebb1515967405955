//! The load generator of `tuning/run compare`: plain SIP calls through any record-routing proxy, or registrations.
//!
//! It sends only to one loopback address, stops by itself, and prints its figures as one line of JSON. It shares no
//! code with Muster, so that a fault in Muster's parser cannot hide behind the same fault here.

mod calls;
mod datagrams;
mod drive;
mod idle;
mod ledger;
mod message;
mod network;
mod options;
mod registration;
mod streams;
mod sys;
mod throttle;
mod variety;

use std::error::Error;
use std::process::ExitCode;

use clap::{CommandFactory, Parser};

use self::calls::Calls;
use self::datagrams::Datagrams;
use self::drive::{Scenario, drive};
use self::network::{Network, Side};
use self::options::{Load, Mode, Options, Pace};
use self::registration::Registrations;
use self::streams::Streams;

type Fallible<T> = Result<T, Box<dyn Error>>;

fn main() -> ExitCode {
    // `cargo bench` adds `--bench` to the arguments of every benchmark.
    let options = Options::parse_from(std::env::args().filter(|argument| argument != "--bench"));
    let Err(error) = run(options) else { return ExitCode::SUCCESS };
    eprintln!("error: {error}");
    ExitCode::FAILURE
}

fn run(options: Options) -> Fallible<()> {
    match options.mode {
        None => Options::command().print_help()?,
        Some(Mode::Calls(calls)) => {
            let mut network: Box<dyn Network> = match calls.tcp {
                true => Box::new(Streams::open(calls.load.server, calls.callee_port)?),
                false => Box::new(Datagrams::open(calls.load.server, calls.callee_port, calls.sources > 0)?),
            };
            if calls.users.users > 0 {
                let mut callees = Registrations::new(&calls.users, Side::Callee, 0, &*network);
                register_each_once(&mut callees, &mut *network, calls.users.users)?;
            }
            let mut scenario = Calls::new(&calls, &*network)?;
            measure(&mut scenario, &mut *network, &calls.load)?;
        }
        Some(Mode::Register { load, users, sources }) => {
            if users.users == 0 || load.pace.in_flight.is_some_and(|count| count > users.users) {
                return Err("--users must be at least 1, and at least --in-flight".into());
            }
            let mut network = Datagrams::open(load.server, 0, sources > 0)?;
            let [mut first, mut later] = [(); 2].map(|()| Registrations::new(&users, Side::Caller, sources, &network));
            register_each_once(&mut first, &mut network, users.users)?;
            measure(&mut later, &mut network, &load)?;
        }
        Some(Mode::IdleTls(idle)) => idle::hold(&idle)?,
    }
    Ok(())
}

fn measure(scenario: &mut dyn Scenario, network: &mut dyn Network, load: &Load) -> Fallible<()> {
    println!("{}", drive(scenario, network, &load.pace)?);
    Ok(())
}

fn register_each_once(scenario: &mut Registrations, network: &mut dyn Network, users: u32) -> Fallible<()> {
    let pace =
        Pace { rate: None, in_flight: Some(users.min(64)), seconds: 30.0, warm_up: 0.0, timeout: 5.0, most: users };
    let figures = drive(scenario, network, &pace)?;
    if figures["completed"] == users { Ok(()) } else { Err(format!("the users did not register: {figures}").into()) }
}
