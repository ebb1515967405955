//! The acknowledged call set-up of 6.3.3.3: when to answer the caller, and how.
//!
//! Events go in and a decision comes out. There is no SIP here.

use crate::directory::OnExpiry;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Decision {
    Wait,
    Answer,
    /// Answer, with warning 111.
    ProceedWithout,
    /// 480, with warning 112.
    Abandon,
    /// The required member's own failure response, with warning 112.
    AbandonOnRefusal,
    /// The minimum number can no longer be met.
    Fail,
}

/// The invitations that may yet be accepted.
#[derive(Clone, Copy, Debug)]
pub struct OpenInvitations {
    /// Sent, or about to be.
    pub pending: u32,
    /// Members beyond the maximum count, who would replace one who refuses.
    pub reserve: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Tng1 {
    Running,
    Expired,
    /// Never started, or stopped.
    Off,
}

#[derive(Debug)]
pub struct AcknowledgedSetup {
    minimum: u32,
    on_expiry: OnExpiry,
    tng1: Tng1,
    /// The counter of 200 responses, less those who have left again.
    accepted: u32,
    /// Affiliated, required members who are not in the session.
    absent: u32,
    /// A required member refused while TNG1 ran.
    refused: bool,
    /// A non-controlling function has gone ahead without some of its own.
    is_incomplete: bool,
}

impl AcknowledgedSetup {
    /// `required` counts the affiliated, required members other than the caller.
    pub fn new(required: u32, minimum: u32, on_expiry: OnExpiry) -> AcknowledgedSetup {
        let tng1 = if required > 0 { Tng1::Running } else { Tng1::Off };
        AcknowledgedSetup {
            minimum,
            on_expiry,
            tng1,
            accepted: 0,
            absent: required,
            refused: false,
            is_incomplete: false,
        }
    }

    pub fn tng1_is_running(&self) -> bool {
        self.tng1 == Tng1::Running
    }

    /// Whether an unconfirmed answer would pass over nobody who must be there.
    pub fn has_all_required(&self) -> bool {
        self.absent == 0
    }

    pub fn accepted(&mut self, required: bool) {
        self.accepted += 1;
        self.excused(required);
    }

    /// Adds a required member, whom a constituent's owner has named or reported.
    pub fn require(&mut self) {
        self.absent += 1;
        if self.tng1 == Tng1::Off {
            self.tng1 = Tng1::Running;
        }
    }

    pub fn proceeded_elsewhere(&mut self) {
        self.is_incomplete = true;
    }

    /// The member need not be waited for any more.
    pub fn excused(&mut self, required: bool) {
        self.absent -= u32::from(required);
        if self.absent == 0 && self.tng1 == Tng1::Running {
            self.tng1 = Tng1::Off;
        }
    }

    pub fn refused(&mut self, required: bool) {
        self.refused |= required && self.tng1 == Tng1::Running;
    }

    /// A member who had accepted has left before the caller's answer.
    pub fn left(&mut self, required: bool) {
        self.accepted -= 1;
        self.absent += u32::from(required);
        if required && (self.tng1 == Tng1::Off || self.on_expiry == OnExpiry::Abandon) {
            // There is nothing more to wait for from that member.
            self.tng1 = Tng1::Expired;
        }
    }

    pub fn tng1_expired(&mut self) {
        self.tng1 = Tng1::Expired;
    }

    pub fn decide(&self, open_invitations: OpenInvitations) -> Decision {
        let abandons = self.absent > 0 && self.on_expiry == OnExpiry::Abandon;
        if abandons && self.refused {
            return Decision::AbandonOnRefusal;
        }
        // Even after expiry, the minimum number comes first.
        if self.accepted < self.minimum {
            let reachable = open_invitations.pending > 0
                && self.accepted + open_invitations.pending + open_invitations.reserve >= self.minimum;
            return match (reachable, abandons && self.tng1 == Tng1::Expired) {
                (true, _) => Decision::Wait,
                (false, true) => Decision::Abandon,
                (false, false) => Decision::Fail,
            };
        }
        match self.on_expiry {
            _ if self.absent == 0 && self.is_incomplete => Decision::ProceedWithout,
            _ if self.absent == 0 => Decision::Answer,
            // After a refusal, TNG1 runs on until all the others have responded.
            _ if self.tng1 == Tng1::Running && open_invitations.pending > 0 => Decision::Wait,
            OnExpiry::Proceed => Decision::ProceedWithout,
            OnExpiry::Abandon => Decision::Abandon,
        }
    }
}
