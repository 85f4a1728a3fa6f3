//! Scenarios against real node processes. They share one test binary, because each one more is linked anew.

mod chaos;
mod cli;
mod cli_dev;
mod cli_query;
mod import;

mod access;
mod backup;
mod bad_input;
mod blocking;
mod deployment;
mod disk_tier;
mod durability;
mod edges;
mod formats;
mod freshness;
mod layers;
mod loaders;
mod members;
mod memory;
mod monitoring;
mod objects;
mod overload;
mod postgres;
mod queries;
mod redis;
mod rolling_restart;
mod spaces;
mod storage;
mod transactions;
