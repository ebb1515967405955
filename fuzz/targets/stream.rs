//! A byte stream, whose first byte is the size of the pieces in which it arrives.

use muster::internal::sip::{Fault, Frame, Framer, Message};

const MAX_SIZE: usize = 2048;

/// How a stream is cut into packets changes nothing.
pub fn check(input: &[u8]) -> bool {
    let Some((&piece, stream)) = input.split_first() else { return false };
    let at_once = frames(stream, stream.len().max(1));
    assert_eq!(frames(stream, usize::from(piece).max(1)), at_once);
    at_once.iter().any(|frame| matches!(frame, Frame::Message(_)))
}

fn frames(stream: &[u8], piece: usize) -> Vec<Frame> {
    let (mut framer, mut start, mut found) = (Framer::default(), 0, Vec::new());
    for end in (piece..stream.len()).step_by(piece).chain([stream.len()]) {
        loop {
            let unread = &stream[start..end];
            let frame = framer.next_frame(unread, MAX_SIZE);
            start += match frame {
                Frame::Incomplete => {
                    assert!(unread.len() <= MAX_SIZE, "a peer can make us hold more than one message");
                    break;
                }
                Frame::LineEnd { .. } => 2,
                Frame::Message(length) => agreed_length(&unread[..length]),
                Frame::Broken(_, length) => {
                    assert!(length <= unread.len());
                    // A broken stream may report another fault first when it is cut differently, so faults are not
                    // compared.
                    found.push(Frame::Broken(Fault::NotSip, 0));
                    return found;
                }
            };
            found.push(frame);
        }
    }
    found
}

/// If the parser ended a message elsewhere than the framer, one message could hide another.
fn agreed_length(frame: &[u8]) -> usize {
    let message = Message::parse(frame).unwrap();
    assert!(frame.len() <= MAX_SIZE && message.fault() != Some(Fault::Truncated));
    assert_eq!(message.as_bytes().as_ptr_range().end, frame.as_ptr_range().end);
    frame.len()
}
