//! A shard's gauges: how many of each kind of object it holds now.

macro_rules! gauges {
    ($($field:ident $help:literal,)+) => {
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
        pub struct Gauges {
            $(#[doc = $help] pub $field: usize,)+
        }

        impl Gauges {
            /// The name, help text and value of each gauge.
            pub fn iter(&self) -> impl Iterator<Item = (&'static str, &'static str, usize)> + use<> {
                [$((stringify!($field), $help, self.$field),)+].into_iter()
            }
        }

        impl std::ops::AddAssign for Gauges {
            fn add_assign(&mut self, other: Gauges) {
                $(self.$field += other.$field;)+
            }
        }
    };
}

gauges! {
    sessions "MCPTT sessions, in set-up or established.",
    legs "Participants and invitations in sessions.",
    client_calls "Calls that the participating function holds for clients.",
    dialogs "SIP dialogs in which Muster is a user agent.",
    subscriptions "Subscriptions in which Muster is the notifier.",
    proxied_requests "Forwarded requests that have no final response yet.",
    transactions "SIP transactions under way.",
    finished_transactions "Finished transactions kept to absorb retransmissions.",
    timers "Running timers.",
    bindings "Registered contacts.",
    connections "Open TCP and TLS connections.",
}
