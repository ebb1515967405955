//! The time from Floor Request to Floor Granted, beside a bare UDP echo on the shard's core.

use std::net::{SocketAddr, UdpSocket};
use std::thread;
use std::time::{Duration, Instant, SystemTime};

use muster::internal::client::media::floor_kind;
use muster::internal::media::floor::FloorMessageKind;

use crate::common::radio;
use crate::report::{self, percentile};
use crate::testbed::{self, Call, Testbed};
use crate::{Scale, sys};

const MEMBERS: usize = 5;
const PACKET_TIME: Duration = Duration::from_millis(20);

pub fn run(scale: Scale) {
    let (groups, samples) = scale.pick((200, 5000), (4, 20));
    let testbed = Testbed::start(1, 1 + groups, MEMBERS, Duration::from_secs(60));
    let (probe, echo) = (testbed.call(0, MEMBERS), testbed::socket());
    sys::enable_timestamps(&probe.caller.floor);
    probe.take_floor();
    report::heading("Floor Request to Floor Granted on one shard, groups of five", &["p50 µs", "p99 µs"]);
    thread::scope(|scope| {
        scope.spawn(|| run_echo(&echo));
        for (talking, load) in [(0, "idle".into()), (groups, format!("{groups} groups talking"))] {
            let calls: Vec<_> = (1..=talking).map(|group| testbed.call(group, MEMBERS)).collect();
            calls.iter().for_each(Call::take_floor);
            let times = thread::scope(|scope| {
                let prober = scope.spawn(|| sample(&probe, testbed::addr(&echo), samples));
                scope
                    .spawn(move || {
                        talk(&calls, || prober.is_finished());
                        prober.join().unwrap()
                    })
                    .join()
                    .unwrap()
            });
            for (name, times) in [("Muster", times.0), ("echo", times.1)] {
                report::row(&format!("{name}, {load}"), &[50, 99].map(|it| format!("{:.0}", percentile(&times, it))));
            }
        }
        probe.caller.floor.send_to(&[], testbed::addr(&echo)).unwrap();
    });
}

/// Echoes datagrams until an empty one comes.
fn run_echo(socket: &UdpSocket) {
    sys::pin_as_server();
    let mut buffer = [0; 256];
    while let Ok((length @ 1.., from)) = socket.recv_from(&mut buffer) {
        socket.send_to(&buffer[..length], from).unwrap();
    }
}

/// The server's and the echo's times, taken in turn. The caller holds the floor before and after.
fn sample(call: &Call, echo: SocketAddr, count: u64) -> (Vec<f64>, Vec<f64>) {
    sys::pin_as_client();
    let (socket, request) = (&call.caller.floor, radio::floor_message(FloorMessageKind::Request));
    let round_trip = |number: u64, to, answer| {
        // Uneven pauses keep the requests out of step with the speech.
        thread::sleep(Duration::from_micros(300 + number * 389 % 700));
        let (mut buffer, sent) = ([0; 256], SystemTime::now());
        socket.send_to(&request, to).unwrap();
        loop {
            let (packet, arrived) = sys::receive_stamped(socket, &mut buffer).expect("no answer");
            if floor_kind(packet) == Some(answer) {
                return arrived.duration_since(sent).unwrap().as_secs_f64() * 1e6;
            }
        }
    };
    let both = |number| {
        socket.send_to(&radio::floor_message(FloorMessageKind::Release), call.floor).unwrap();
        call.caller.wait_for(FloorMessageKind::Idle);
        let times = (
            round_trip(number, call.floor, FloorMessageKind::Granted),
            round_trip(number, echo, FloorMessageKind::Request),
        );
        call.listeners.iter().for_each(|listener| listener.wait_for(FloorMessageKind::Taken));
        times
    };
    (0..count).map(both).unzip()
}

/// Each caller sends a packet every 20 ms, evenly staggered, and every listener must get every one.
fn talk(calls: &[Call], is_done: impl Fn() -> bool) {
    sys::pin_as_client();
    let (mut due, mut sequence) = (Instant::now(), 0);
    let hear = |call: &Call, sequence| call.listeners.iter().for_each(|it| it.hear(&radio::speech_packet(sequence)));
    while !calls.is_empty() && !is_done() {
        for call in calls {
            due += PACKET_TIME / calls.len() as u32;
            thread::sleep(due.saturating_duration_since(Instant::now()));
            call.caller.speech.send_to(&radio::speech_packet(sequence), call.speech).unwrap();
            if sequence > 0 {
                hear(call, sequence - 1);
            }
        }
        sequence += 1;
    }
    let behind = due.elapsed();
    if !calls.is_empty() && behind > 5 * PACKET_TIME {
        println!("The talkers fell {behind:.1?} behind, so the load was lighter than stated.");
    }
}
