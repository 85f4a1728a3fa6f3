//! Files as people save them.

pub mod text;
