//! A shard's counters. They are plain integers, not atomics, because only the shard's own thread writes them.

use std::ops::{AddAssign, Index};

macro_rules! counters {
    ($($variant:ident $name:literal $help:literal,)+) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Counter {
            $(#[doc = $help] $variant,)+
        }

        impl Counter {
            pub const ALL: &[Counter] = &[$(Counter::$variant,)+];

            pub fn name(self) -> &'static str {
                match self {
                    $(Counter::$variant => $name,)+
                }
            }

            pub fn help(self) -> &'static str {
                match self {
                    $(Counter::$variant => $help,)+
                }
            }
        }
    };
}

counters! {
    MessagesReceived "messages_received" "SIP messages read from the network.",
    MessagesSent "messages_sent" "SIP messages written, retransmissions included.",
    Malformed "messages_malformed" "SIP messages that broke the grammar or a limit.",
    StrayResponses "responses_stray" "Responses that matched no transaction.",
    Retransmissions "retransmissions" "Messages retransmitted on a timer or in answer to a retransmitted request.",
    Timeouts "transaction_timeouts" "Transactions that ended without a response or an ACK.",
    HandedOver "handovers" "Messages passed to the shard that owns them.",
    HandOverDropped "handovers_dropped" "Messages lost because the owner's queue was full.",
    SendFailed "sends_failed" "Messages and packets that could not be sent.",
    RequestsHeld "requests_held" "Requests that waited because their connection was congested.",
    Untrusted "requests_untrusted" "Requests refused because their source is not trusted.",
    Overloaded "requests_overloaded" "Requests refused for lack of resources.",
    ReductionsAsked "overload_reductions_asked" "New requests from trusted peers that were being asked to hold some back.",
    ReductionsImposed "overload_reductions_imposed" "New requests marked for refusal because their sender holds none back.",
    ReductionsReceived "overload_reductions_received" "Responses in which a next hop asked for requests to be held back.",
    HeldBack "requests_throttled" "Requests not sent to a next hop because it asked for fewer.",
    ForksIgnored "forks_ignored" "2xx responses dropped because their INVITE had been answered by too many forks.",
    RateLimited "requests_rate_limited" "Requests refused because an untrusted source sent too many.",
    ConnectionsRefused "connections_refused" "Connections closed at once because a connection limit was reached.",
    ConnectionsDropped "connections_dropped" "Connections closed for a fault, a stall or a full write buffer.",
    HopsDown "next_hops_down" "Times that a health check found a next hop down.",
    Failovers "failovers" "Requests retried at another address.",
    Proxied "requests_proxied" "Requests forwarded by the proxy.",
    Registrations "registrations" "REGISTER requests accepted.",
    AuthenticationFailed "authentication_failures" "Credentials that were wrong or replayed.",
    Commits "changes_stored" "Requests answered once their changes were on disk.",
    CommitsFailed "changes_refused" "Requests refused because their changes could not be stored.",
    CallsStarted "calls_started" "Group sessions created.",
    CallsAnswered "calls_answered" "Group sessions whose caller got 200.",
    CallsAbandoned "calls_abandoned" "Group sessions that ended before the caller got 200.",
    CallsRefused "calls_refused" "INVITEs that failed an admission check.",
    Joins "joins" "Users who joined or re-joined a session under way.",
    Invitations "invitations" "INVITEs sent to group members.",
    Tng1Expired "tng1_expiries" "Expiries of the acknowledged call set-up timer.",
    Emergencies "emergencies" "Times that a group entered the emergency state.",
    Tng2Expired "tng2_expiries" "Emergency states ended by their timer.",
    Alerts "emergency_alerts" "Emergency alerts accepted.",
    Preemptions "preemptions" "Participants removed from a full call to make room.",
    Notifications "notifications" "NOTIFY requests sent.",
    FloorGrants "floor_grants" "Times that the floor was granted.",
    FloorDenials "floor_denials" "Floor requests denied.",
    FloorRevocations "floor_revocations" "Times that the floor was taken from its holder.",
    PacketsForwarded "packets_forwarded" "RTP packets sent to listeners.",
    PacketsLate "packets_late" "Speech packets dropped because a large call's fan-out had fallen behind.",
    PacketsMalformed "packets_malformed" "Media packets dropped as short, oversized, unknown or failing SRTP checks.",
    PacketsUnknownSource "packets_unknown_source" "Media packets dropped because no leg has their source.",
    PacketsOutOfState "packets_out_of_state" "Speech and floor messages dropped because their sender had no right to send them then.",
    ReportsIgnored "rtcp_reports_ignored" "RTCP packets other than floor control.",
    ReportsDropped "reports_dropped" "Call records and traced packets lost because they were not collected in time.",
    Checkpoints "checkpoints" "Checkpoints of established calls written to the store.",
    CallsResumed "calls_resumed" "Group sessions resumed from their checkpoints.",
    Panics "panics" "Panics that were caught on a shard.",
    Latched "legs_latched" "Streams whose address was learned from behind a NAT.",
}

#[derive(Clone, Debug)]
pub struct Counters([u64; Counter::ALL.len()]);

impl Counters {
    #[inline]
    pub fn count(&mut self, counter: Counter) {
        self.add(counter, 1);
    }

    #[inline]
    pub fn add(&mut self, counter: Counter, amount: u64) {
        self.0[counter as usize] += amount;
    }

    pub fn iter(&self) -> impl Iterator<Item = (Counter, u64)> {
        Counter::ALL.iter().copied().zip(self.0)
    }
}

impl Default for Counters {
    fn default() -> Counters {
        Counters([0; Counter::ALL.len()])
    }
}

impl Index<Counter> for Counters {
    type Output = u64;

    fn index(&self, counter: Counter) -> &u64 {
        &self.0[counter as usize]
    }
}

impl AddAssign<&Counters> for Counters {
    fn add_assign(&mut self, other: &Counters) {
        for (counter, value) in other.iter() {
            self.add(counter, value);
        }
    }
}
