//! The messages between domains. `docs/federation.md` describes them for other implementations.

use std::fmt;

use routerd_config::sfp::{Header, MAX_QUESTION_RANGES, Packet, Ranges, Region, is_domain};
use routerd_flows::space::TooComplex;

use crate::answer::{Next, Table};
use crate::knowledge::MAX_PATH;
use crate::{Answer, Inequality, Label};

const MAGIC: &[u8; 3] = b"SFP";
const VERSION: u8 = 1;
pub const MAX_QUESTION_LEN: usize = 16 << 10;
pub const MAX_ANSWER_LEN: usize = 16 << 20;
/// In one flowset.
const MAX_FLOWS: usize = 32;
/// In a table's reference, it marks another table.
const TABLE: u32 = 1 << 31;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Question {
    Packets(Region),
    Flows(Vec<Packet>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    Forbidden = 1,
    TooComplex = 2,
    /// After these two, the subscription does not exist.
    TooFast = 3,
    TooMany = 4,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Reply {
    /// In a message, the difference from the last answer.
    Packets(Answer),
    Bandwidth(Vec<Inequality>),
    Refused(Refusal),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Message {
    Hello { hold_seconds: u16, domain: String },
    Keepalive,
    Subscribe(u32, Question),
    Cancel(u32),
    Reply(u32, Reply),
}

impl Question {
    pub fn of_flows(flows: Vec<Packet>) -> Result<Self, String> {
        (1..=MAX_FLOWS)
            .contains(&flows.len())
            .then_some(Self::Flows(flows))
            .ok_or(format!("a flowset has 1 to {MAX_FLOWS} flows"))
    }
}

impl fmt::Display for Question {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Packets(region) => region.fmt(f),
            Self::Flows(flows) => f.write_str(
                &Vec::from_iter((1..).zip(flows).map(|(n, flow)| format!("x{n}: {flow}")))
                    .join("; "),
            ),
        }
    }
}

impl From<TooComplex> for Refusal {
    fn from(_: TooComplex) -> Self {
        Self::TooComplex
    }
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Forbidden => "we may not ask this",
            Self::TooComplex => "the answer would be too large; ask about less",
            Self::TooFast => "we ask too often",
            Self::TooMany => "we have too many subscriptions",
        })
    }
}

/// In bytes.
fn width(header: Header) -> usize {
    (header.max().ilog2() / 8 + 1) as usize
}

fn put(out: &mut Vec<u8>, number: impl TryInto<u128>, width: usize) {
    out.extend(&number.try_into().unwrap_or(0).to_be_bytes()[16 - width..]);
}

fn put_name(out: &mut Vec<u8>, name: &str) {
    put(out, name.len(), 1);
    out.extend(name.as_bytes());
}

impl Answer {
    pub fn to_bytes(&self) -> Vec<u8> {
        let mut out = Vec::new();
        put(&mut out, self.labels.len(), 4);
        for label in &self.labels {
            match label {
                Label::Drop => out.push(0),
                Label::Transmit(path) => {
                    out.extend([1, path.len() as u8]);
                    path.iter().for_each(|domain| put_name(&mut out, domain));
                }
                Label::Withheld => out.push(2),
                Label::Unchanged => out.push(3),
            }
        }
        put(&mut out, self.tables.len(), 4);
        for Table { header, cuts } in &self.tables {
            out.push(*header as u8);
            put(&mut out, cuts.len(), 4);
            for &(first, next) in cuts {
                put(&mut out, first, width(*header));
                put(
                    &mut out,
                    match next {
                        Next::Label(label) => label,
                        Next::Table(table) => table | TABLE,
                    },
                    4,
                );
            }
        }
        out
    }
}

impl Message {
    pub fn write(&self, out: &mut Vec<u8>) {
        let start = out.len();
        out.extend([0; 4]);
        let mut begin = |kind: u8, id: &u32| out.extend([kind].into_iter().chain(id.to_be_bytes()));
        match self {
            Self::Hello { hold_seconds, domain } => {
                out.extend(
                    [1].iter().chain(MAGIC).chain(&[VERSION]).chain(&hold_seconds.to_be_bytes()),
                );
                put_name(out, domain);
            }
            Self::Keepalive => out.push(2),
            Self::Subscribe(id, Question::Packets(region)) => {
                begin(3, id);
                for header in Header::ALL {
                    let ranges = region
                        .limits()
                        .find(|(own, _)| *own == header)
                        .map_or(&[][..], |(_, it)| it.parts());
                    put(out, ranges.len(), 2);
                    ranges
                        .iter()
                        .flat_map(|&(first, last)| [first, last])
                        .for_each(|it| put(out, it, width(header)));
                }
            }
            Self::Subscribe(id, Question::Flows(flows)) => {
                begin(4, id);
                put(out, flows.len(), 1);
                flows
                    .iter()
                    .flat_map(|flow| flow.0.into_iter().zip(Header::ALL))
                    .for_each(|(it, header)| put(out, it, width(header)));
            }
            Self::Cancel(id) => begin(5, id),
            Self::Reply(id, Reply::Packets(answer)) => {
                begin(6, id);
                out.extend(answer.to_bytes());
            }
            Self::Reply(id, Reply::Bandwidth(inequalities)) => {
                begin(7, id);
                put(out, inequalities.len(), 2);
                for Inequality { flows, at_most } in inequalities {
                    put(out, flows.iter().map(|flow| 1u32 << (flow - 1)).sum::<u32>(), 4);
                    put(out, *at_most, 8);
                }
            }
            Self::Reply(id, Reply::Refused(refusal)) => {
                begin(8, id);
                out.push(*refusal as u8);
            }
        }
        let length = (out.len() - start - 4) as u32;
        out[start..start + 4].copy_from_slice(&length.to_be_bytes());
    }

    /// Takes the first message off the front of `bytes`, if all of it is there.
    pub fn take(bytes: &mut &[u8], max_len: usize) -> Result<Option<Self>, String> {
        let Some((length, rest)) = bytes.split_first_chunk() else { return Ok(None) };
        let length = u32::from_be_bytes(*length) as usize;
        if length > max_len {
            return Err(format!("it sent a message of more than {max_len} bytes"));
        }
        let Some((body, rest)) = rest.split_at_checked(length) else { return Ok(None) };
        *bytes = rest;
        if let [1, b'S', b'F', b'P', version, ..] = *body
            && version != VERSION
        {
            return Err(format!("it speaks version {version} of SFP, and we speak {VERSION}"));
        }
        let mut reader = Reader(body);
        reader
            .message()
            .filter(|_| reader.0.is_empty())
            .map(Some)
            .ok_or_else(|| "it sent a malformed message".into())
    }
}

struct Reader<'a>(&'a [u8]);

impl Reader<'_> {
    fn number(&mut self, width: usize) -> Option<u128> {
        Some(
            self.0
                .split_off(..width)?
                .iter()
                .fold(0, |number, &byte| number << 8 | u128::from(byte)),
        )
    }

    fn value(&mut self, header: Header) -> Option<u128> {
        self.number(width(header)).filter(|&value| value <= header.max())
    }

    /// A count of so many bytes, and that many items.
    fn list<T>(
        &mut self,
        width: usize,
        most: usize,
        mut item: impl FnMut(&mut Self) -> Option<T>,
    ) -> Option<Vec<T>> {
        (0..self.number(width).filter(|&count| count <= most as u128)?)
            .map(|_| item(self))
            .collect()
    }

    fn name(&mut self) -> Option<String> {
        let length = self.number(1)? as usize;
        str::from_utf8(self.0.split_off(..length)?)
            .ok()
            .filter(|name| is_domain(name))
            .map(str::to_owned)
    }

    fn message(&mut self) -> Option<Message> {
        let kind = self.number(1)?;
        match kind {
            1 if self.0.split_off(..4)?.starts_with(MAGIC) => {
                let hold_seconds = self.number(2).filter(|&seconds| seconds > 0)? as u16;
                return Some(Message::Hello { hold_seconds, domain: self.name()? });
            }
            2 => return Some(Message::Keepalive),
            _ => {}
        }
        let id = self.number(4)? as u32;
        Some(match kind {
            3 => Message::Subscribe(id, Question::Packets(self.region()?)),
            4 => Message::Subscribe(
                id,
                Question::of_flows(self.list(1, MAX_FLOWS, Self::packet)?).ok()?,
            ),
            5 => Message::Cancel(id),
            6 => Message::Reply(id, Reply::Packets(self.answer()?)),
            7 => Message::Reply(
                id,
                Reply::Bandwidth(self.list(2, u16::MAX.into(), Self::inequality)?),
            ),
            8 => {
                let (all, code) = (
                    [Refusal::Forbidden, Refusal::TooComplex, Refusal::TooFast, Refusal::TooMany],
                    self.number(1)?,
                );
                Message::Reply(id, Reply::Refused(all.into_iter().find(|&it| it as u128 == code)?))
            }
            _ => return None,
        })
    }

    fn region(&mut self) -> Option<Region> {
        let (mut region, mut room) = (Region::default(), MAX_QUESTION_RANGES);
        for header in Header::ALL {
            let ranges = self.list(2, room, |it| Some((it.value(header)?, it.value(header)?)))?;
            room -= ranges.len();
            if !ranges.is_empty() {
                region = region.with(header, &Ranges::from_iter(ranges))?;
            }
        }
        Some(region)
    }

    fn packet(&mut self) -> Option<Packet> {
        Header::ALL
            .into_iter()
            .map(|header| self.value(header))
            .collect::<Option<Vec<_>>>()?
            .try_into()
            .ok()
            .map(Packet)
    }

    fn inequality(&mut self) -> Option<Inequality> {
        let bits = self.number(4).filter(|&bits| bits > 0)?;
        Some(Inequality {
            flows: (1..=32).filter(|flow| bits >> (flow - 1) & 1 == 1).collect(),
            at_most: self.number(8)? as u64,
        })
    }

    fn answer(&mut self) -> Option<Answer> {
        let labels = self.list(4, Answer::MAX_SIZE, |it| match it.number(1)? {
            0 => Some(Label::Drop),
            1 => it
                .list(1, MAX_PATH, Self::name)
                .filter(|path| !path.is_empty())
                .map(Label::Transmit),
            2 => Some(Label::Withheld),
            3 => Some(Label::Unchanged),
            _ => None,
        })?;
        let (mut headers, mut room) = (Vec::<Header>::new(), Answer::MAX_SIZE);
        let tables = self.list(4, room, |it| {
            let header = *Header::ALL.get(it.number(1)? as usize)?;
            let cuts = it.list(4, room, |it| match (it.value(header)?, it.number(4)? as u32) {
                (first, label @ ..TABLE) => {
                    ((label as usize) < labels.len()).then_some((first, Next::Label(label)))
                }
                (first, table) => (*headers.get((table - TABLE) as usize)? > header)
                    .then_some((first, Next::Table(table - TABLE))),
            })?;
            room -= cuts.len();
            headers.push(header);
            (cuts.first()?.0 == 0 && cuts.is_sorted_by(|one, other| one.0 < other.0))
                .then_some(Table { header, cuts })
        })?;
        (!labels.is_empty()).then_some(Answer { labels, tables })
    }
}
