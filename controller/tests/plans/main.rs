//! Plans keep their promises in every order that they allow, and from wherever they are interrupted.
#![cfg(test)]

mod bandwidth;
mod files;
mod model;
mod networks;
mod ordered;
mod papers;
mod versions;
