//! A packet's fields as one value, and sets of such values.

use std::fmt;
use std::ops::BitAnd;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use crate::Field;
use crate::field::{IPV4, IPV6};

/// Every field of a packet; or a mask over them.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Key(pub(crate) [u128; 5]);

impl Key {
    #[inline]
    pub fn get(&self, field: Field) -> u128 {
        let (lane, shift) = field.place();
        self.0[lane] >> shift & field.ones()
    }

    #[inline]
    pub fn set(&mut self, field: Field, value: u128) {
        let (lane, shift) = field.place();
        self.0[lane] = self.0[lane] & !(field.ones() << shift) | (value & field.ones()) << shift;
    }
}

impl BitAnd for Key {
    type Output = Self;

    #[inline]
    fn bitand(self, mask: Self) -> Self {
        Self(std::array::from_fn(|lane| self.0[lane] & mask.0[lane]))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Condition {
    pub field: Field,
    pub value: u128,
    /// Absent, the whole field.
    pub mask: Option<u128>,
}

/// Why conditions make no match.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mismatch {
    Duplicate,
    Unmaskable,
    BadValue,
    ValueOutsideMask,
    Prerequisite,
}

/// The packets whose key, masked, has this value. The default takes all.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Match {
    mask: Key,
    value: Key,
}

impl Match {
    /// IPv4 and IPv6.
    pub const FAMILIES: [Self; 2] = [Self::of_type(IPV4), Self::of_type(IPV6)];

    const fn of_type(kind: u128) -> Self {
        let ((lane, shift), mut mask, mut value) = (Field::EthType.place(), [0; 5], [0; 5]);
        (mask[lane], value[lane]) = (Field::EthType.ones() << shift, kind << shift);
        Self { mask: Key(mask), value: Key(value) }
    }

    /// The packets to a prefix.
    pub fn toward(prefix: IpNet) -> Self {
        let [ipv4, ipv6] = Self::FAMILIES;
        match prefix {
            IpNet::V4(it) => ipv4.with_bits(
                Field::Ipv4Dst,
                it.addr().to_bits().into(),
                it.netmask().to_bits().into(),
            ),
            IpNet::V6(it) => {
                ipv6.with_bits(Field::Ipv6Dst, it.addr().to_bits(), it.netmask().to_bits())
            }
        }
    }

    /// A packet's type, and those of its fields that are not zero.
    pub fn describing(packet: &Key) -> Self {
        let named =
            Field::ALL.iter().filter(|&&field| field == Field::EthType || packet.get(field) != 0);
        named
            .filter(|field| field.exists(|other| packet.get(other)))
            .fold(Self::default(), |all, &field| all.with(field, packet.get(field)))
    }

    /// Wants this value of a field, whose prerequisites it must have.
    pub fn with(self, field: Field, value: u128) -> Self {
        self.with_bits(field, value, field.ones())
    }

    /// The same for some of a field's bits.
    pub fn with_bits(mut self, field: Field, value: u128, bits: u128) -> Self {
        self.mask.set(field, self.mask.get(field) | bits);
        self.value.set(field, self.value.get(field) & !bits | value & bits);
        self
    }

    /// Ignores a field, which must not be another's prerequisite.
    pub fn without(mut self, field: Field) -> Self {
        self.mask.set(field, 0);
        self.value.set(field, 0);
        self
    }

    /// The one value of a field that it takes.
    pub fn exactly(&self, field: Field) -> Option<u128> {
        (self.mask.get(field) == field.ones()).then(|| self.value.get(field))
    }

    /// The packets that both take, if there are any.
    pub fn and(&self, other: &Self) -> Option<Self> {
        let join =
            |one: Key, other: Key| Key(std::array::from_fn(|lane| one.0[lane] | other.0[lane]));
        self.overlaps(other).then(|| Self {
            mask: join(self.mask, other.mask),
            value: join(self.value, other.value),
        })
    }

    pub fn new(conditions: impl IntoIterator<Item = Condition>) -> Result<Self, Mismatch> {
        let mut conditions: Vec<Condition> = conditions.into_iter().collect();
        conditions.sort_unstable();
        if conditions.windows(2).any(|pair| pair[0].field == pair[1].field) {
            return Err(Mismatch::Duplicate);
        }
        let mut whole = Self::default();
        for Condition { field, value, mask } in conditions {
            let mask = mask.map_or(field.ones(), |mask| mask & field.ones());
            match () {
                () if mask != field.ones() && !field.is_maskable() => {
                    return Err(Mismatch::Unmaskable);
                }
                () if value > field.ones() => return Err(Mismatch::BadValue),
                () if value & !mask != 0 => return Err(Mismatch::ValueOutsideMask),
                () if !whole.implies(field) => return Err(Mismatch::Prerequisite),
                () => {}
            }
            whole.mask.set(field, mask);
            whole.value.set(field, value);
        }
        Ok(whole)
    }

    pub fn mask(&self) -> &Key {
        &self.mask
    }

    pub fn value(&self) -> &Key {
        &self.value
    }

    /// Whether every packet that it takes has this field.
    pub fn implies(&self, field: Field) -> bool {
        field.exists(|other| self.value.get(other))
    }

    pub fn conditions(&self) -> impl Iterator<Item = Condition> {
        let named =
            Field::ALL.iter().filter(|&&field| self.mask.get(field) != 0 && self.implies(field));
        named.map(|&field| {
            let mask = Some(self.mask.get(field)).filter(|&mask| mask != field.ones());
            Condition { field, value: self.value.get(field), mask }
        })
    }

    #[inline]
    pub fn takes(&self, key: &Key) -> bool {
        (0..key.0.len()).all(|lane| key.0[lane] & self.mask.0[lane] == self.value.0[lane])
    }

    /// Whether it takes every packet that `other` does.
    pub fn contains(&self, other: &Self) -> bool {
        self.mask & other.mask == self.mask && self.takes(&other.value)
    }

    pub fn overlaps(&self, other: &Self) -> bool {
        self.value & other.mask == other.value & self.mask
    }
}

impl fmt::Display for Match {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let conditions = self.conditions().map(|Condition { field, value, mask }| {
            let mask = mask.map(|mask| format!("/{}", field.show(mask))).unwrap_or_default();
            format!("{}={}{mask}", field.name(), field.show(value))
        });
        let text = conditions.collect::<Vec<_>>().join(",");
        f.write_str(if text.is_empty() { "any" } else { &text })
    }
}
