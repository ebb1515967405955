//! Appending values to a byte buffer without the cost of `format!`.

/// A value that can append its wire form to a buffer.
pub trait Emit {
    fn emit(&self, out: &mut Vec<u8>);

    fn to_bytes(&self) -> Vec<u8> {
        let mut out = Vec::new();
        self.emit(&mut out);
        out
    }

    fn to_text(&self) -> String {
        String::from_utf8_lossy(&self.to_bytes()).into_owned()
    }
}

/// Something that `put!` can append to.
pub trait Sink {
    fn buffer(&mut self) -> &mut Vec<u8>;
}

impl Sink for Vec<u8> {
    #[inline]
    fn buffer(&mut self) -> &mut Vec<u8> {
        self
    }
}

/// Appends each value in turn: `put!(out, "CSeq: ", 1u32, " BYE\r\n")`.
macro_rules! put {
    ($sink:expr, $($value:expr),+ $(,)?) => {{
        let out: &mut Vec<u8> = $sink.buffer();
        $($crate::base::Emit::emit(&$value, out);)+
    }};
}
pub(crate) use put;

impl Emit for [u8] {
    #[inline]
    fn emit(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(self);
    }
}

impl Emit for str {
    #[inline]
    fn emit(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(self.as_bytes());
    }
}

impl Emit for String {
    fn emit(&self, out: &mut Vec<u8>) {
        self.as_str().emit(out);
    }
}

impl Emit for Vec<u8> {
    fn emit(&self, out: &mut Vec<u8>) {
        self.as_slice().emit(out);
    }
}

impl<T: Emit + ?Sized> Emit for &T {
    #[inline]
    fn emit(&self, out: &mut Vec<u8>) {
        (**self).emit(out);
    }
}

impl<T: Emit + ?Sized> Emit for Box<T> {
    #[inline]
    fn emit(&self, out: &mut Vec<u8>) {
        (**self).emit(out);
    }
}

impl<T: Emit> Emit for Option<T> {
    #[inline]
    fn emit(&self, out: &mut Vec<u8>) {
        if let Some(value) = self {
            value.emit(out);
        }
    }
}

macro_rules! emit_decimal {
    ($($integer:ty),+) => {$(
        impl Emit for $integer {
            #[inline]
            fn emit(&self, out: &mut Vec<u8>) {
                itoa::Buffer::new().format(*self).emit(out);
            }
        }
    )+};
}
emit_decimal!(u8, u16, u32, u64, usize);

/// The low `DIGITS` hexadecimal digits of a number, in lower case.
#[derive(Clone, Copy)]
pub struct Hex<const DIGITS: usize>(pub u64);

impl<const DIGITS: usize> Emit for Hex<DIGITS> {
    #[inline]
    fn emit(&self, out: &mut Vec<u8>) {
        let digit = |i: usize| b"0123456789abcdef"[(self.0 >> (4 * (DIGITS - 1 - i))) as usize & 15];
        out.extend_from_slice(&std::array::from_fn::<u8, DIGITS, _>(digit));
    }
}
