//! OpenFlow's framing, greeting and echoes, as a controller sees them.

use routerd_openflow::wire::{Fault, HEADER_LEN, Header, Message, VERSION};

use crate::Trouble;

type Received = (Header, Result<Message, Fault>);

pub(crate) struct Conversation {
    input: Vec<u8>,
    pub output: Vec<u8>,
    last_xid: u32,
}

impl Conversation {
    pub fn open() -> Self {
        let mut conversation = Self { input: Vec::new(), output: Vec::new(), last_xid: 0 };
        conversation.send(Message::hello());
        conversation
    }

    /// Returns its number.
    pub fn send(&mut self, message: Message) -> u32 {
        self.last_xid = self.last_xid.wrapping_add(1);
        message.encode(self.last_xid, &mut self.output);
        self.last_xid
    }

    /// The messages that are whole by now, but for echoes.
    pub fn receive(&mut self, bytes: &[u8]) -> Result<Vec<Received>, Trouble> {
        let (mut messages, mut used) = (Vec::new(), 0);
        self.input.extend_from_slice(bytes);
        while let Some(header) = Header::peek(&self.input[used..]) {
            if usize::from(header.length) < HEADER_LEN || header.version < VERSION {
                return Err(Fault::INCOMPATIBLE.into());
            }
            let Some(message) = self.input[used..].get(..header.length.into()) else { break };
            used += message.len();
            match Message::decode(message) {
                Ok(Message::EchoRequest(data)) => {
                    Message::EchoReply(data).encode(header.xid, &mut self.output)
                }
                other => messages.push((header, other)),
            }
        }
        self.input.drain(..used);
        Ok(messages)
    }
}
