//! TRANSITION: the old names of [`crate::allocation_file`].

#![allow(unused_imports)]

pub(crate) use crate::allocation_file::{AllocationFile as Note, exists, sweep, sweep_if_due}; // TRANSITION
