//! A store in memory whose next calls fail as they are told to.

use std::collections::VecDeque;
use std::fmt;

use bytes::Bytes;
use freshbound_protocol::object::Block;
use futures_util::stream::{self, BoxStream};
use futures_util::{StreamExt, TryStreamExt};
use object_store::memory::InMemory;
use object_store::path::Path;
use object_store::{
    CopyOptions, Error, GetOptions, GetResult, GetResultPayload, ListResult, MultipartUpload, ObjectMeta, ObjectStore,
    ObjectStoreExt, PutMultipartOptions, PutOptions, PutPayload, PutResult, Result,
};
use parking_lot::Mutex;

#[derive(Clone, Copy, Debug)]
pub enum Fault {
    Throttled,
    Denied,
    ShortBody,
    BrokenBody,
    LongBody,
    WrongByte,
}

#[derive(Debug, Default)]
pub struct Flaky {
    inner: InMemory,
    faults: Mutex<VecDeque<Fault>>,
    /// The length of each range that was asked for.
    pub gets: Mutex<Vec<u64>>,
}

impl Flaky {
    pub fn fail(&self, fault: Fault, times: u32) {
        self.faults.lock().extend((0..times).map(|_| fault));
    }

    pub async fn insert(&self, (block, bytes): &(Block, Bytes)) {
        self.inner.put(&block.id.to_string().into(), bytes.clone().into()).await.unwrap();
    }

    pub async fn blocks(&self) -> usize {
        self.inner.list(None).try_collect::<Vec<_>>().await.unwrap().len()
    }

    fn next_fault(&self) -> Result<Option<Fault>> {
        match self.faults.lock().pop_front() {
            Some(Fault::Throttled) => Err(failure("503 Slow Down")),
            Some(Fault::Denied) => Err(Error::PermissionDenied { path: String::new(), source: "403".into() }),
            other => Ok(other),
        }
    }
}

fn failure(cause: &str) -> Error {
    Error::Generic { store: "flaky", source: cause.into() }
}

#[async_trait::async_trait]
impl ObjectStore for Flaky {
    async fn put_opts(&self, path: &Path, payload: PutPayload, options: PutOptions) -> Result<PutResult> {
        self.next_fault()?;
        self.inner.put_opts(path, payload, options).await
    }

    async fn get_opts(&self, path: &Path, options: GetOptions) -> Result<GetResult> {
        // Others get the chance to ask for the same block meanwhile.
        tokio::task::yield_now().await;
        let fault = self.next_fault()?;
        let mut result = self.inner.get_opts(path, options).await?;
        let bytes = self.inner.get_range(path, result.range.clone()).await?;
        self.gets.lock().push(bytes.len() as u64);
        let (start, last) = (bytes.slice(..bytes.len() - 1), bytes[bytes.len() - 1]);
        let end = match fault {
            Some(Fault::ShortBody) => Ok(vec![]),
            Some(Fault::BrokenBody) => Err(failure("connection reset")),
            Some(Fault::LongBody) => Ok(vec![last, 0]),
            Some(Fault::WrongByte) => Ok(vec![!last]),
            _ => Ok(vec![last]),
        };
        result.payload = GetResultPayload::Stream(stream::iter([Ok(start), end.map(Bytes::from)]).boxed());
        Ok(result)
    }

    fn delete_stream(&self, paths: BoxStream<'static, Result<Path>>) -> BoxStream<'static, Result<Path>> {
        match self.next_fault() {
            Ok(_) => self.inner.delete_stream(paths),
            Err(error) => stream::iter([Err(error)]).boxed(),
        }
    }

    async fn put_multipart_opts(&self, path: &Path, options: PutMultipartOptions) -> Result<Box<dyn MultipartUpload>> {
        self.inner.put_multipart_opts(path, options).await
    }

    fn list(&self, prefix: Option<&Path>) -> BoxStream<'static, Result<ObjectMeta>> {
        self.inner.list(prefix)
    }

    async fn list_with_delimiter(&self, prefix: Option<&Path>) -> Result<ListResult> {
        self.inner.list_with_delimiter(prefix).await
    }

    async fn copy_opts(&self, from: &Path, to: &Path, options: CopyOptions) -> Result<()> {
        self.inner.copy_opts(from, to, options).await
    }
}

impl fmt::Display for Flaky {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("flaky")
    }
}
