//! The header names that Muster reads, in long and compact form and any case.

use super::scan;

macro_rules! names {
    ($($variant:ident $long:literal $($compact:literal)?,)+) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Name {
            $($variant,)+
            Other,
        }

        const KNOWN: &[(Name, &str)] = &[$((Name::$variant, $long),)+];

        fn compact(letter: u8) -> Name {
            match letter.to_ascii_lowercase() {
                $($($compact => Name::$variant,)?)+
                _ => Name::Other,
            }
        }
    };
}

names! {
    Via "Via" b'v',
    From "From" b'f',
    To "To" b't',
    CallId "Call-ID" b'i',
    CSeq "CSeq",
    MaxForwards "Max-Forwards",
    ContentLength "Content-Length" b'l',
    ContentType "Content-Type" b'c',
    Contact "Contact" b'm',
    Route "Route",
    RecordRoute "Record-Route",
    Accept "Accept",
    AcceptContact "Accept-Contact" b'a',
    Allow "Allow",
    AnswerMode "Answer-Mode",
    Authorization "Authorization",
    ContentDisposition "Content-Disposition",
    ContentEncoding "Content-Encoding" b'e',
    ContentId "Content-ID",
    Event "Event" b'o',
    Expires "Expires",
    InfoPackage "Info-Package",
    MaxBreadth "Max-Breadth",
    MinSe "Min-SE",
    PAnswerState "P-Answer-State",
    PAssertedIdentity "P-Asserted-Identity",
    PRefusedUriList "P-Refused-URI-List",
    Path "Path",
    Privacy "Privacy",
    ProxyAuthenticate "Proxy-Authenticate",
    ProxyAuthorization "Proxy-Authorization",
    ProxyRequire "Proxy-Require",
    ReferredBy "Referred-By" b'b',
    Require "Require",
    ResourcePriority "Resource-Priority",
    RetryAfter "Retry-After",
    RSeq "RSeq",
    SessionExpires "Session-Expires" b'x',
    SipETag "SIP-ETag",
    SipIfMatch "SIP-If-Match",
    SubscriptionState "Subscription-State",
    Supported "Supported" b'k',
    Timestamp "Timestamp",
    Warning "Warning",
    WwwAuthenticate "WWW-Authenticate",
}

/// A perfect hash of the known names; the build fails if a new one collides.
const fn position(name: &[u8]) -> usize {
    let (first, last) = ((name[0] & 31) as usize, (name[name.len() - 1] & 31) as usize);
    let middle = (name[name.len() / 2] & 31) as usize;
    (2 * first + 2 * last + middle + 19 * name.len()) % 256
}

const BY_POSITION: [Name; 256] = {
    let mut table = [Name::Other; 256];
    let mut i = 0;
    while i < KNOWN.len() {
        let at = position(KNOWN[i].1.as_bytes());
        assert!(matches!(table[at], Name::Other), "two header names share a position");
        table[at] = KNOWN[i].0;
        i += 1;
    }
    table
};

/// A name and its colon as a little-endian number: a mask of the bits to compare, which ignores case, and their value.
type Pattern = (u128, u128);

/// The pattern of each [`Name`]. Nothing matches that of [`Name::Other`], or of a name too long for 16 bytes.
const PATTERNS: [Pattern; KNOWN.len() + 1] = {
    let mut patterns = [(0, 1); KNOWN.len() + 1];
    let mut i = 0;
    while i < KNOWN.len() {
        let name = KNOWN[i].1.as_bytes();
        let (mut mask, mut bits, mut at) = (0xff, b':' as u128, name.len());
        while at > 0 && name.len() < size_of::<u128>() {
            at -= 1;
            let significant = if name[at].is_ascii_alphabetic() { !0x20u8 } else { 0xff };
            (mask, bits) = (mask << 8 | significant as u128, bits << 8 | (name[at] & significant) as u128);
            patterns[i] = (mask, bits);
        }
        i += 1;
    }
    patterns
};

impl Name {
    /// How many names there are besides [`Name::Other`].
    pub(super) const COUNT: usize = KNOWN.len();

    #[inline]
    pub fn from_bytes(name: &[u8]) -> Name {
        let candidate = match name {
            [] => return Name::Other,
            [letter] => return compact(*letter),
            _ => BY_POSITION[position(name)],
        };
        let known = candidate.as_str().as_bytes();
        if known == name || known.eq_ignore_ascii_case(name) { candidate } else { Name::Other }
    }

    /// The fast path for a header line that starts with a short known name and then at once a colon. Returns the name,
    /// and the length through the colon.
    #[inline(always)]
    pub(super) fn before_colon(line: &[u8]) -> Option<(Name, usize)> {
        let start = line.first_chunk::<16>()?;
        let length = scan::find(start, [b':']).filter(|&length| length > 0)?;
        let candidate = BY_POSITION[position(&start[..length])];
        let (mask, bits) = PATTERNS[candidate as usize];
        (u128::from_le_bytes(*start) & mask == bits).then_some((candidate, length + 1))
    }

    /// The long form; empty for [`Name::Other`].
    #[inline]
    pub fn as_str(self) -> &'static str {
        KNOWN.get(self as usize).map_or("", |(_, long)| long)
    }
}
