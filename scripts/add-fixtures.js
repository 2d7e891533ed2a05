/** Adds stored fixtures for a new format version, by running the built product. docs/formats.md says when and how. */
import assert from 'node:assert/strict';
import { existsSync, mkdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { basename, join } from 'node:path';
import { FORMAT_VERSION } from '../src/util/format.js';
import { Cluster, places } from '../test/support/cluster.js';
import { filesIn } from '../test/support/files.js';
import { BatchedDisk } from '../test/support/half-applied.js';
import { connectOnce } from '../test/support/nbd.js';
import { FOREBAY, Sandbox, waitFor } from '../test/support/processes.js';
import { DISK_BYTES, editDocument, FIXTURES, pack, send, sha256 } from '../test/system/formats-archive.js';

const KiB = 1024;
const LONE_NAMES = ['vm.raw', 'vm.raw.forebay', 'vm.raw.forebay-records', 'state'];
/** Kills an agent as soon as it has committed a group, if a file `last` exists. No disk has heard of it by then. */
const DIE_AT_COMMIT = `
  import { existsSync, promises } from 'node:fs';
  const { link } = promises;
  promises.link = async (from, to) => {
    await link(from, to);
    if (to.includes('/groups/') && existsSync('last')) process.kill(process.pid, 'SIGKILL');
  };`;

/** Changes disks, and notes what each disk, snapshot and copy must then hold. */
class Guests {
  manifest = { disks: {}, moments: {} };

  constructor(connect) {
    this.connect = connect;
  }

  /** Each round overlaps the earlier ones, partly and off the block boundaries, with all three kinds of entry. */
  async change(disk, rounds = 1) {
    const changes = (this.manifest.disks[disk] ??= []);
    const client = await this.connect(disk);
    for (let left = rounds; left > 0; left--) {
      const shift = changes.length * 512;
      const round = [
        ['write', shift, 16 * KiB],
        ['write', 500 * KiB + shift + 7, 5000],
        ['write', DISK_BYTES - 4 * KiB - shift, 4 * KiB],
        ['zero', shift + KiB, 1536],
        ['trim', 8 * KiB + shift, 4 * KiB],
      ].map(([kind, offset, length], at) => ({ kind, offset, length, label: `${disk} ${changes.length + at}` }));
      await send(client, round[0]);
      await Promise.all(round.slice(1).map((change) => send(client, change)));
      await client.flush();
      changes.push(...round);
    }
    client.close();
  }

  /** Enough that a slow move takes minutes. */
  async fill(disk) {
    const change = { kind: 'write', offset: 0, length: DISK_BYTES - 64 * KiB, label: disk };
    const client = await this.connect(disk);
    await send(client, change).finally(() => client.close());
    this.manifest.disks[disk] = [change];
  }

  note(name, disk) {
    this.manifest.moments[name] = { disk, changes: this.manifest.disks[disk].length };
  }
}

/** The checkpoint must lie inside the log, with a summary and an open segment still ahead of it. */
async function checkDirty(box, ...target) {
  const { records } = JSON.parse(await box.must(FOREBAY, 'log', 'dump', '--json', ...target));
  const segments = [...new Set(records.map(({ path }) => path))];
  assert(records[0].sequence > 1 && segments.length > 1, `${target.at(-1)} has too little staged`);
  assert(readFileSync(segments[0]).subarray(-4).readUInt32BE() > 0, `${segments[0]} has no summary`);
}

async function makeLone(box) {
  const guests = new Guests(() => connectOnce(box.path('nbd.sock')));
  const serve = () =>
    box.serve('vm.raw', '--size', '1M', '--staging-size', '2M', '--window', '24h', '--cache-policy', 'none');
  const first = await serve();
  await guests.change('vm', 2);
  await box.must(FOREBAY, 'drain');
  await guests.change('vm', 4);
  await first.kill();
  const second = await serve();
  await guests.change('vm', 4);
  await second.kill();
  await checkDirty(box, 'vm.raw');
  return { manifest: guests.manifest, names: LONE_NAMES };
}

/** A large write is cut into records that are in flight together. The last segment has no summary, so their headers count. */
async function makeOverlapping(box) {
  const guests = new Guests(() => connectOnce(box.path('nbd.sock')));
  const server = await box.serve(
    'vm.raw',
    '--size',
    '1M',
    '--staging-size',
    '8M',
    '--window',
    '24h',
    '--cache-policy',
    'none',
  );
  await guests.fill('vm');
  await server.kill();
  const { records } = JSON.parse(await box.must(FOREBAY, 'log', 'dump', '--json', 'vm.raw'));
  const last = readFileSync(records.at(-1).path);
  assert(last.includes('FBLG\0\x02') && last.subarray(-4).readUInt32BE() === 0, 'the log does not end with an overlap');
  return { manifest: guests.manifest, names: LONE_NAMES };
}

async function makeCluster(box) {
  const datastores = { ...places({}, 'slow', 'other'), ...places({ maxRate: '4KiB/s' }, 'far') };
  const pools = places({ capacity: '16M' }, 'ssd', 'ssd2');
  const cluster = new Cluster(box, { pools, datastores, destage: { window: '24h' }, cache: { policy: 'none' } });
  box.env.NODE_OPTIONS = `--import=data:text/javascript,${encodeURIComponent(DIE_AT_COMMIT)}`;
  await cluster.start('a');
  const run = (line) => cluster.must('a', ...line.split(' '));
  const guests = new Guests((disk) => cluster.connect('a', disk));
  const snapshot = (name, ...disks) => {
    for (const disk of disks) guests.note(`${disk}@${name}`, disk);
    return run(`snapshot create ${disks.join(' ')} --name ${name}`);
  };
  const disks = {
    plain: '--datastore slow --pool ssd',
    mirrored: '--datastore slow --pool ssd --pool ssd2 --priority high',
    paired: '--datastore slow --pool ssd',
    spanned: '--datastore slow,other --pool ssd',
    moving: '--datastore slow --pool ssd',
  };
  for (const [disk, flags] of Object.entries(disks)) {
    await run(`disk create ${disk} --size 1M ${flags}`);
    await run(`disk set ${disk} --rewind-window 24h --label made=fixture`);
    if (disk === 'moving') await guests.fill(disk);
    await guests.change(disk, 2);
  }
  await snapshot('old', 'plain');
  await snapshot('old', 'moving');
  await run('mirror create paired --name current --datastore other');
  await run('mirror create paired --name split --datastore other');
  guests.note('paired-split', 'paired');
  await run('mirror split paired --name split');
  for (const disk of Object.keys(disks)) await guests.change(disk);
  await snapshot('group', 'plain', 'mirrored');
  for (const disk of Object.keys(disks)) await guests.change(disk);
  await run('drain');
  await run('disk move moving --datastore far,other --no-wait');
  const copiedBytes = async () => (await cluster.record('moving')).shared.history.mirrors[0].copiedBytes;
  await waitFor('the move to store its progress', copiedBytes, 180_000);
  for (const disk of Object.keys(disks)) await guests.change(disk, 4);
  await snapshot('staged', 'plain');
  await guests.change('plain');
  writeFileSync(box.path('last'), '');
  await assert.rejects(snapshot('pending', 'plain', 'mirrored'));
  assert.equal((await cluster.agents.a.ended).status, 'SIGKILL');

  assert((await copiedBytes()) < DISK_BYTES, 'the move has ended');
  const { snapshots } = (await cluster.record('plain')).shared.history;
  const states = snapshots.map(({ state, isPending }) => (isPending ? 'pending' : state));
  assert.deepEqual(states, ['destaged', 'destaged', 'staged', 'pending']);
  for (const disk of Object.keys(disks)) await checkDirty(box, '--config', cluster.file, disk);
  return { manifest: guests.manifest, names: ['catalog', ...Object.keys({ ...pools, ...datastores })] };
}

/** Two hosts that were killed together. Their local pools are one directory here, in which each has folders of its own. */
async function makeOnHosts(box) {
  const pools = places({ capacity: '8M', local: true }, 'nvme');
  mkdirSync(box.path('nvme'));
  const settings = { pools, destage: { window: '24h' }, cache: { policy: 'none' }, mirror: { timeout: '20s' } };
  const cluster = await Cluster.of(box, ['a', 'b'], settings);
  const guests = new Guests((disk) => cluster.connect('a', disk));
  await cluster.create('a', 'vm', DISK_BYTES, { copies: 2 });
  await guests.change('vm', 2);
  await cluster.ask('a', { command: 'drain', disk: 'vm' });
  await guests.change('vm', 4);
  await Promise.all(Object.values(cluster.agents).map((agent) => agent.kill()));
  assert.deepEqual((await cluster.record('vm')).shared.pools, ['nvme@a', 'nvme@b']);
  return { manifest: guests.manifest, names: ['catalog', 'nvme', 'slow'] };
}

/** A disk that was killed while a committed batch was half applied. `batch` is what its image and its journal make. */
async function killInBatch(disk, names) {
  const { batch, changes } = await disk.killInBatch();
  return { manifest: { disks: { vm: changes }, moments: { batch: { disk: 'vm', changes: batch.length } } }, names };
}

const MAKERS = {
  lone: makeLone,
  cluster: makeCluster,
  'cluster-hosts': makeOnHosts,
  'lone-overlap': makeOverlapping,
  'lone-batch': async (box) =>
    killInBatch(await BatchedDisk.serve(box, 'vm.raw', '--size', '1M', '--staging', 'ssd'), [...LONE_NAMES, 'ssd']),
  'cluster-batch': async (box) => killInBatch(await BatchedDisk.inCluster(box), ['catalog', 'ssd', 'slow']),
};

/** The host's name, process ids and the kernel's numbers for files mean nothing elsewhere. */
function anonymise(content) {
  if (content.disk?.owner) Object.assign(content.disk.owner, { pid: 1 }, !content.disk.shared && { host: 'a' });
  for (const name of Object.keys(content.disk?.imageIdentities ?? {})) content.disk.imageIdentities[name] = '';
  if (content.log) content.log.handle = null;
  if (content.file) content.file = { handle: null, device: 0 };
}

const [version = ''] = process.argv.slice(2);
const archives = Object.entries(MAKERS)
  .map(([kind, make]) => ({ make, path: join(FIXTURES, `${version}-${kind}.tar.gz`) }))
  .filter(({ path }) => !existsSync(path));
if (version !== `v${FORMAT_VERSION}` || archives.length === 0) {
  console.error(
    `This build stores version v${FORMAT_VERSION}. Name that version, while it lacks some of its fixtures.`,
  );
  process.exit(2);
}
for (const { make, path } of archives) {
  const box = new Sandbox();
  try {
    const { manifest, names } = await make(box);
    // A catalog's reserve is megabytes of random bytes that mean nothing, and the next start makes it again.
    for (const reserve of ['vm.raw.forebay/reserve', 'catalog/test/reserve'])
      rmSync(box.path(reserve), { recursive: true, force: true });
    for (const file of filesIn(box.directory))
      if (/\/.+\/.*\.json$/.test(file.slice(box.directory.length)) && readFileSync(file).length > 0)
        editDocument(file, anonymise);
    writeFileSync(box.path('manifest.json'), JSON.stringify(manifest));
    pack(box.directory, [...names, 'manifest.json'], path);
    console.log(`'${basename(path)}': '${sha256(readFileSync(path))}',`);
  } finally {
    await box.close();
  }
}
