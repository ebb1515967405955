//! Request methods. Unlike most of SIP they are case-sensitive.

use crate::base::Emit;

macro_rules! methods {
    ($($variant:ident $name:literal,)+) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Method {
            $($variant,)+
            /// Any other method. Its name is in the message's start line.
            Extension,
        }

        impl Method {
            #[inline]
            pub fn from_name(name: &[u8]) -> Method {
                match name {
                    $($name => Method::$variant,)+
                    _ => Method::Extension,
                }
            }

            pub fn name(self) -> &'static [u8] {
                match self {
                    $(Method::$variant => $name,)+
                    Method::Extension => b"",
                }
            }
        }
    };
}

methods! {
    Invite b"INVITE",
    Ack b"ACK",
    Bye b"BYE",
    Cancel b"CANCEL",
    Options b"OPTIONS",
    Register b"REGISTER",
    Prack b"PRACK",
    Update b"UPDATE",
    Info b"INFO",
    Message b"MESSAGE",
    Subscribe b"SUBSCRIBE",
    Notify b"NOTIFY",
    Publish b"PUBLISH",
    Refer b"REFER",
}

impl Emit for Method {
    fn emit(&self, out: &mut Vec<u8>) {
        self.name().emit(out);
    }
}
