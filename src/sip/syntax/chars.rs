//! The character classes of RFC 3261 25.1.

const TOKEN: u8 = 1;
const HOST: u8 = 2;
const USERINFO: u8 = 4;
const URI_PARAM: u8 = 8;
const URI: u8 = 16;
const UNRESERVED: u8 = 32;
const PARAM_VALUE: u8 = 64;

const CLASSES: [u8; 256] = {
    const fn mark(mut table: [u8; 256], members: &[u8], class: u8) -> [u8; 256] {
        let mut i = 0;
        while i < members.len() {
            table[members[i] as usize] |= class;
            i += 1;
        }
        table
    }
    let mut table = [0; 256];
    let mut byte = 0u8;
    while byte < 128 {
        if byte.is_ascii_alphanumeric() {
            table[byte as usize] = u8::MAX;
        }
        byte += 1;
    }
    table = mark(table, b"-.!%*_+`'~", TOKEN | PARAM_VALUE);
    table = mark(table, b"[]:", PARAM_VALUE);
    // The grammar has no underscore in a host name, but deployed names do.
    table = mark(table, b"-._", HOST);
    table = mark(table, b"-_.!~*'()", UNRESERVED | USERINFO | URI_PARAM | URI);
    // The grammar has no "#" in a user part, but phones send it for that key.
    table = mark(table, b"%&=+$,;?/:#", USERINFO | URI);
    table = mark(table, b"%[]/:&+$;=", URI_PARAM | URI);
    mark(table, b"@", URI)
};

macro_rules! class {
    ($($(#[$doc:meta])* $name:ident $class:ident,)+) => {$(
        $(#[$doc])*
        #[inline]
        pub fn $name(byte: u8) -> bool {
            CLASSES[usize::from(byte)] & $class != 0
        }
    )+};
}

class! {
    token TOKEN,
    host HOST,
    userinfo USERINFO,
    /// Any byte of a URI's parameter list.
    uri_param URI_PARAM,
    /// Any byte of any URI.
    uri URI,
    unreserved UNRESERVED,
    /// An unquoted `gen-value`: a token or a host.
    param_value PARAM_VALUE,
}

/// Whether `bytes` is one whole token.
#[inline]
pub fn is_token(bytes: &[u8]) -> bool {
    !bytes.is_empty() && bytes.iter().all(|&byte| token(byte))
}

/// Splits off the quoted string that `bytes` begins with, quotes included.
pub fn quoted(bytes: &[u8]) -> Option<(&[u8], &[u8])> {
    let mut at = 1;
    loop {
        at += memchr::memchr2(b'"', b'\\', bytes.get(at..)?)?;
        if bytes[at] == b'"' {
            return Some(bytes.split_at(at + 1));
        }
        at += 2;
    }
}
