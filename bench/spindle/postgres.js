/** PostgreSQL under pgbench, with its data in a file system on the exported disk. */
import { chmodSync, chownSync, existsSync, mkdirSync, readdirSync } from 'node:fs';
import { dirname } from 'node:path';
import { IMAGE_BYTES } from './rig.js';
import { attach, makeExt4, mountExt4 } from './mounts.js';

const VERSIONS = '/usr/lib/postgresql';
/** About 150 MiB of tables. */
const SCALE = 10;
const CLIENTS = 8;
/** Checkpoints are frequent, so that every minute includes the writing of tables, and the WAL fits the image. */
const SETTINGS = ['listen_addresses=', 'checkpoint_timeout=30s', 'max_wal_size=400MB'];

function programPath(name) {
  const newest = existsSync(VERSIONS) && Math.max(...readdirSync(VERSIONS).map(Number));
  if (!newest) throw new Error('PostgreSQL is missing. Install it with: sh scripts/setup.sh --bench');
  return `${VERSIONS}/${newest}/bin/${name}`;
}

/** PostgreSQL refuses to run as root, so this gives a directory to Debian's user for it, and returns that user's ids. */
async function makeHome(box, name) {
  const [uid, gid] = (await box.must('getent', 'passwd', 'postgres')).split(':').slice(2, 4).map(Number);
  for (const directory of [dirname(box.directory), box.directory]) chmodSync(directory, 0o711);
  mkdirSync(box.path(name), { mode: 0o700 });
  chownSync(box.path(name), uid, gid);
  return { uid, gid };
}

/** Starts a server that listens only on a socket in the sandbox, and gives it with the flags that reach it. */
async function startServer(box, data) {
  const user = await makeHome(box, 'sockets');
  const settings = SETTINGS.flatMap((setting) => ['-c', setting]);
  const server = box.start(programPath('postgres'), ['-D', data, '-k', box.path('sockets'), ...settings], user);
  // Unlike SIGKILL, this also ends the server's children, which would keep the mount busy.
  box.defer(() => server.stop('SIGQUIT'));
  await server.until('it was ready', () => server.stderr.includes('ready to accept connections'));
  return { server, flags: ['--host', box.path('sockets'), '--username', 'postgres', 'postgres'] };
}

/** Makes an image that holds a new database, at a path on the machine's own disk. */
export async function makeDatabaseImage(box, path) {
  const user = await makeHome(box, 'files');
  const initdb = await box.start(programPath('initdb'), ['--no-sync', '--no-locale', 'files/data'], user).ended;
  if (initdb.status !== 0) throw new Error(`initdb failed:\n${initdb.stderr}`);
  const { server, flags } = await startServer(box, 'files/data');
  await box.must(programPath('pgbench'), '--initialize', `--scale=${SCALE}`, ...flags);
  await server.stop('SIGINT');
  await makeExt4(box, path, '-N', '8192', '-d', 'files', `${IMAGE_BYTES / 1024}k`);
}

/** Runs pgbench until the log has been full or steady for some seconds, and gives the transactions a second in those. */
export async function sustainedRate(rig, seconds) {
  const { box } = rig;
  await mountExt4(box, 'guest', await attach(box, 'guest', box.uri()));
  // The tables are read into the guest's memory first. Otherwise the result would show the read cache, and not the writes.
  await box.must('sh', '-c', 'cat guest/data/base/*/* >/dev/null');
  const { flags } = await startServer(box, 'guest/data');
  const load = [`--client=${CLIENTS}`, '--protocol=prepared', '--no-vacuum', '--progress=1', '--time=86400'];
  const pgbench = box.start(programPath('pgbench'), [...load, ...flags]);
  // pgbench leaves out a report that it is too late for, and the next one then covers both seconds.
  const reports = () =>
    [...pgbench.stderr.matchAll(/^progress: (\S+) s, (\S+) tps/gm)].map((it) => it.slice(1).map(Number));
  await pgbench.until('it had warmed up', () => reports().length >= seconds / 6, 10 * seconds * 1000);
  await rig.untilSteady(seconds);
  if (pgbench.hasEnded) throw new Error(`pgbench failed:\n${pgbench.stderr}`);
  const last = reports().slice(-seconds - 1);
  const transactions = last.slice(1).reduce((sum, [at, rate], index) => sum + rate * (at - last[index][0]), 0);
  return transactions / (last.at(-1)[0] - last[0][0]);
}
