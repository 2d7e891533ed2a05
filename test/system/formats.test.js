import { expect } from 'chai';
import { readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { Cluster, places, startRedis } from '../support/cluster.js';
import { BatchedDisk, batchingCluster, journalsIn } from '../support/half-applied.js';
import { connectOnce } from '../support/nbd.js';
import { eachInSandbox, FOREBAY } from '../support/processes.js';
import { contentsAfter, DISK_BYTES, expectContents, FIXTURES, send, sha256, unpack } from './formats-archive.js';

/** Users have files like these. If a test of one fails, change the product, and never the fixture or its line here. */
const PINNED = {
  'v1-lone.tar.gz': '7e97a0e833ec9beb8f3df453c9e26e90fb05aa6aa09392c3098af11d4bc6ff01',
  'v1-cluster.tar.gz': 'a6934c9bf59725789b3fa55d6a2d90eb47c3e92231697c4c456e60c53eb8e2a0',
  'v2-lone.tar.gz': 'c3b2ef491d21aa68a74ca9788603de321d2c5dfc7d8d5cc9d106dc941bb197f6',
  'v2-cluster.tar.gz': 'df450bb32c8139fdc7eb2c5a68f39393a8ccd5eb17dc42f373aabfa60ad61f9d',
  'v2-lone-batch.tar.gz': '261de31ab359b6b7cb02b6e0c77a6da81907f386591789128276942869db3d97',
  'v2-cluster-batch.tar.gz': '32fd93caaf8c6d4ac99243b74d9346fe12536dfa89380547612632ebffdfd73d',
  'v2-cluster-hosts.tar.gz': '4b8fe9708b8b53b043a32fc47bd07dba2542165b13892c7e42653dc6e6569341',
  'v2-lone-overlap.tar.gz': '22d611a689521037832a789306953fb2379b2a686646bf4cf1c7d4ff5fbeed9b',
};

/** Shortly after the last record in the fixtures of version 1. */
const V1_MADE_MS = 1_798_120_000_000;

const MORE = [
  { kind: 'write', offset: 3000, length: 70_000, label: 'more' },
  { kind: 'trim', offset: 8192, length: 4096 },
];

/** Reads all of an export, then makes more changes and reads it again. */
async function expectServed(socket, name, changes, more = []) {
  const client = await connectOnce(socket, name);
  try {
    expectContents(name, await client.read(0, DISK_BYTES), changes);
    for (const change of more) await send(client, change);
    if (more.length > 0) expectContents(name, await client.read(0, DISK_BYTES), [...changes, ...more]);
  } finally {
    client.close();
  }
}

function readImage({ image, shared: { span } }) {
  if (!span) return readFileSync(image);
  const parts = span.parts.map((part) => readFileSync(part.image));
  const { pageBytes, table } = span;
  return Buffer.concat([...table].map((part, page) => parts[part].subarray(page * pageBytes, (page + 1) * pageBytes)));
}

describe('what earlier versions have stored', () => {
  let box;
  eachInSandbox((sandbox) => (box = sandbox));
  const archives = (kind) => Object.keys(PINNED).filter((name) => name.endsWith(`-${kind}.tar.gz`));

  it('is kept exactly as they left it', () => {
    const found = readdirSync(FIXTURES).map((name) => [name, sha256(readFileSync(join(FIXTURES, name)))]);
    expect(Object.fromEntries(found)).to.deep.equal(PINNED);
  });

  for (const archive of ['lone', 'lone-batch', 'lone-overlap'].flatMap(archives)) {
    it(`is served and drained by forebay serve: ${archive}`, async () => {
      const { vm } = unpack(archive, box.directory).disks;
      expect(readFileSync(box.path('vm.raw')).equals(contentsAfter(vm))).to.equal(false);
      const server = await box.serve('vm.raw');
      await expectServed(box.path('nbd.sock'), 'vm', vm, MORE);
      const { status, stderr } = await server.stop('SIGINT');
      expect(status, stderr).to.equal(0);
      expectContents('the image', readFileSync(box.path('vm.raw')), [...vm, ...MORE]);
      expect(readdirSync(box.path('state/forebay'))).to.deep.equal([]);
    });
  }

  for (const archive of archives('cluster')) {
    it(`is served, moved and drained by an agent: ${archive}`, async () => {
      const { disks, moments } = unpack(archive, box.directory);
      const datastores = (more) => places({ speed: '1GiB/s', ...more }, 'slow', 'other', 'far');
      // By now every record is overdue, and only this rate keeps it staged while it is read.
      const cluster = new Cluster(box, {
        pools: places({ capacity: '16M', speed: '1GiB/s' }, 'ssd', 'ssd2'),
        datastores: datastores({ maxRate: '1KiB/s' }),
        // No pool fails here, so none may be given up because the machine is slow.
        mirror: { timeout: '20s' },
      });
      const ask = (command, more) => cluster.ask('a', { command, ...more });
      const expectEach = (all, expectOne) => Promise.all(Object.entries(all).map(expectOne));
      const expectMoments = () =>
        expectEach(moments, ([name, { disk, changes }]) =>
          expectServed(box.path('a.sock'), name, disks[disk].slice(0, changes)),
        );
      await cluster.launch('a');
      await Promise.all([
        expectMoments(),
        expectEach(disks, ([name, changes]) => expectServed(box.path('a.sock'), name, changes, MORE)),
      ]);
      const snapshots = await ask('listSnapshots', { disks: [] });
      expect(snapshots.map((it) => it.export)).to.include.members(
        Object.keys(moments).filter((it) => it.includes('@')),
      );
      expect(snapshots.find(({ name }) => name === 'staged')).to.deep.include({ labels: { made: 'fixture' } });

      writeFileSync(cluster.file, JSON.stringify({ ...cluster.config, datastores: datastores() }));
      cluster.signal('a', 'SIGHUP');
      await ask('awaitMove', { disk: 'moving', datastores: ['far', 'other'] });
      await expectEach(disks, async ([disk, changes]) => {
        await ask('drain', { disk });
        expectContents(`the image of ${disk}`, readImage(await cluster.record(disk)), [...changes, ...MORE]);
      });
      expectContents('the mirror', readFileSync(box.path('other/paired-current.raw')), [...disks.paired, ...MORE]);
      await expectMoments();
      expect((await cluster.record('mirrored')).shared).to.deep.include({ pools: ['ssd', 'ssd2'], priority: 'high' });
      expect(cluster.agents.a.stderr).to.not.match(/giving up|repaired|made again/);
    });
  }

  for (const archive of archives('cluster-hosts')) {
    it(`is drained by forebay recover from the peer's copy alone: ${archive}`, async () => {
      const { vm } = unpack(archive, box.directory).disks;
      const image = () => readFileSync(box.path('slow/vm.raw'));
      expect(image().equals(contentsAfter(vm))).to.equal(false);
      rmSync(box.path('nvme/copies/test/a'), { recursive: true });
      // A pool is local only in a cluster with Redis.
      const { url: redis } = await startRedis(box);
      const pools = places({ capacity: '8M', local: true }, 'nvme');
      const { file } = new Cluster(box, { hostId: 'b', redis, pools, mirror: { timeout: '20s' } });
      await box.must(FOREBAY, 'recover', '--config', file, 'vm');
      expectContents('the image', image(), vm);
    });
  }

  for (const archive of [...archives('lone-batch'), ...archives('cluster-batch')]) {
    function unpackHalfApplied() {
      const { disks, moments } = unpack(archive, box.directory);
      const [image, ...target] = archive.includes('lone')
        ? ['vm.raw', 'vm.raw']
        : ['slow/vm.raw', 'vm', '--config', batchingCluster(box).file];
      const batch = disks.vm.slice(0, moments.batch.changes);
      expect(readFileSync(box.path(image)).equals(contentsAfter(batch))).to.equal(false);
      expect(journalsIn(box.directory)).to.have.length(1);
      return { image: box.path(image), target, batch, changes: disks.vm };
    }

    it(`is drained by forebay recover: ${archive}`, async () => {
      const { image, target, changes } = unpackHalfApplied();
      await box.must(FOREBAY, 'recover', ...target);
      expectContents('the image', readFileSync(image), changes);
      expect(journalsIn(box.directory)).to.deep.equal([]);
    });

    it(`is completed from its journal alone: ${archive}`, async () => {
      const { image, target, batch } = unpackHalfApplied();
      rmSync(box.path('ssd'), { recursive: true });
      expect(await box.must(FOREBAY, 'recover', ...target, '--discard-staged', '--yes')).to.include('from its journal');
      expectContents('the image', readFileSync(image), batch);
      expect(journalsIn(box.directory)).to.deep.equal([]);
    });
  }

  /** Old records are overdue, and would go before newer ones are written. So the processes get a clock of their day. */
  function goBackToV1() {
    const preload = fileURLToPath(new URL('../support/shifted-clock.cjs', import.meta.url));
    Object.assign(box.env, { NODE_OPTIONS: `--require "${preload}"`, CLOCK_AHEAD_MS: String(V1_MADE_MS - Date.now()) });
  }

  it('goes into one journaled batch with newer writes: v1-lone.tar.gz', async () => {
    const { vm } = unpack('v1-lone.tar.gz', box.directory).disks;
    goBackToV1();
    const disk = await BatchedDisk.serve(box, 'vm.raw', '--staging-size', '8M');
    disk.changes.push(...vm);
    const { batch } = await disk.killInBatch();
    await box.must(FOREBAY, 'recover', 'vm.raw', '--discard-staged', '--yes');
    expectContents('the image', readFileSync(disk.image), batch);
  });

  it('is drained by forebay recover --order coalesce: v1-lone.tar.gz', async () => {
    const { vm } = unpack('v1-lone.tar.gz', box.directory).disks;
    await box.must(FOREBAY, 'recover', 'vm.raw', '--order', 'coalesce');
    expectContents('the image', readFileSync(box.path('vm.raw')), vm);
  });

  it('is coalesced with newer writes by an agent, which stores no journal: v1-cluster.tar.gz', async () => {
    const { disks, moments } = unpack('v1-cluster.tar.gz', box.directory);
    const cluster = new Cluster(box, {
      pools: places({ capacity: '16M', speed: '1GiB/s' }, 'ssd', 'ssd2'),
      datastores: places({ speed: '1GiB/s' }, 'slow', 'other', 'far'),
      destage: { window: '24h', order: 'coalesce' },
    });
    goBackToV1();
    await cluster.launch('a');
    const coalesce = async (name) => {
      const disk = Object.assign(new BatchedDisk(), { box, name, changes: [...disks[name]] });
      await disk.commit(12);
      await disk.drain();
      const record = await cluster.record(name);
      expectContents(`the image of ${name}`, readImage(record), disk.changes);
      expect(record).not.to.have.any.keys('journal', 'level');
    };
    await Promise.all(['plain', 'mirrored', 'paired', 'spanned'].map(coalesce));
    for (const [name, { disk, changes }] of Object.entries(moments))
      await expectServed(box.path('a.sock'), name, disks[disk].slice(0, changes));
    expect(journalsIn(box.directory)).to.deep.equal([]);
  });
});
