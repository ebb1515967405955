//! The thread that joins the subscriber to its sockets and the clock.

use std::collections::BTreeMap;
use std::sync::Arc;

use crossbeam::channel::Sender;
use tracing::{info, warn};

use super::Settings;
use super::bodies::Claim;
use super::link::{Input, Link};
use super::subscriber::{Event, Subscriber};
use crate::runtime::Clock;

pub fn run(
    settings: Arc<Settings>,
    mut link: Link,
    seed: [u8; 32],
    clock: Clock,
    keeper: &Sender<BTreeMap<usize, Claim>>,
) {
    let mut subscriber = Subscriber::new(settings.clone(), link.contact(), seed, clock.now());
    while !link.is_stopped() {
        for input in link.wait(subscriber.next_deadline().map(|deadline| deadline - clock.now())) {
            match input {
                Input::Message(bytes, flow) => subscriber.receive(clock.now(), &bytes, flow),
                Input::Undeliverable(bytes, cause) => subscriber.undeliverable(clock.now(), &bytes, &cause),
            }
        }
        subscriber.handle_timeout(clock.now());
        subscriber.take_messages().iter().for_each(|(flow, message)| link.send(flow, message));
        for event in subscriber.take_events() {
            match event {
                Event::Subscribed(groups) => info!(groups, "gms: subscribed at {}", settings.uri),
                Event::Lost { cause, retry_in } => {
                    warn!("gms: no subscription at {}: {cause}; the next try is in {retry_in:.1?}", settings.uri);
                }
                Event::Unreadable(cause) => {
                    warn!("gms: cannot read a NOTIFY's body: {}; checking its groups by XCAP", cause.escape_debug());
                }
                Event::Claims(claims) => _ = keeper.send(claims),
            }
        }
    }
    subscriber.unsubscribe(clock.now());
    subscriber.take_messages().iter().for_each(|(flow, message)| link.send(flow, message));
    link.close();
}
