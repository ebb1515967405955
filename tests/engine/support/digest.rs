//! Accounts, and requests that answer the server's digest challenges.

use muster::internal::client::DigestChallenge;

use super::{DOMAIN, Radio, Setup, Sip, World};

impl Setup {
    /// Gives each user an account with the password "secret".
    pub fn accounts(self, users: &[Radio]) -> Setup {
        users.iter().fold(
            self.set("registrar.algorithms", "['SHA-256', 'MD5']").set("registrar.domain", &format!("'{DOMAIN}'")),
            |setup, user| setup.table(&format!("[[user]]\nname = '{}'\npassword = 'secret'", user.name)),
        )
    }
}

impl Sip {
    /// The same request as a new transaction.
    pub fn again(&self) -> Sip {
        self.replace("z9hG4bK", "z9hG4bKa")
            .replace(&format!("CSeq: {} ", self.cseq()), &format!("CSeq: {} ", self.cseq() + 1))
    }

    /// The request again, with credentials that answer the challenge in a 401 or 407.
    #[track_caller]
    pub fn signed(&self, response: &Sip, login: (&str, &str), algorithm: &str, count: u32) -> Sip {
        let mut offered = DigestChallenge::all_in(&response.parsed()).into_iter();
        let challenge = offered.find(|challenge| challenge.algorithm.as_deref() == Some(algorithm)).unwrap();
        assert_eq!((&*challenge.realm, challenge.from_proxy), (DOMAIN, response.kind() == "407"));
        let (header, value) =
            (challenge.credentials_header(), challenge.credentials(login, self.kind(), self.uri(), count));
        self.without(header).again().with(&format!("{header}: {value}"))
    }
}

impl World {
    /// Sends a request for its challenge, and returns it signed and ready to send.
    #[track_caller]
    pub fn authorised(&mut self, who: Radio, request: &Sip) -> Sip {
        let status = if matches!(request.kind(), "REGISTER" | "SUBSCRIBE") { "401" } else { "407" };
        let challenge = self.ask(who, request, status);
        request.signed(&challenge, (who.name, "secret"), "MD5", 1)
    }

    #[track_caller]
    pub fn ask_as(&mut self, who: Radio, request: &Sip, status: &str) -> Sip {
        let signed = self.authorised(who, request);
        self.ask(who, &signed, status)
    }

    #[track_caller]
    pub fn register(&mut self, who: Radio) -> Sip {
        self.ask_as(who, &who.register(), "200")
    }
}
