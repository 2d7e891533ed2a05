/** The servers that `peers` and `busy` compare. Each is started on a list of images, and gives `{ servers, uris, stop }`. */
import { readdirSync, rmSync } from 'node:fs';
import { dirname, join, relative } from 'node:path';
import { GiB } from '../src/util/units.js';
import { Cluster } from '../test/support/cluster.js';
import { Sandbox } from '../test/support/processes.js';

const POOL_BYTES = 16 * GiB;

function qemuNbd(aio) {
  const flags = ['-t', '-f', 'raw', '--cache=directsync', `--aio=${aio}`];
  return (box, socket, image) => box.listening(socket, 'qemu-nbd', ...flags, '-k', box.path(socket), image);
}

/** `isDirect` says that it bypasses the page cache. */
export const PEERS = {
  'qemu-nbd native': { isDirect: true, serve: qemuNbd('native') },
  'qemu-nbd io_uring': { isDirect: true, serve: qemuNbd('io_uring') },
  nbdkit: { serve: (box, socket, image) => box.nbdkit(socket, '--filter=fua', 'file', image, 'fuamode=force') },
};

/** A peer has a process for each image. */
export async function startPeer(box, { serve }, images) {
  const sockets = images.map((_, at) => `peer${at}.sock`);
  const servers = await Promise.all(images.map((image, at) => serve(box, sockets[at], image)));
  return { servers, uris: sockets.map((it) => box.uri(it)), stop: () => Promise.all(servers.map((it) => it.kill())) };
}

export const FOREBAYS = {
  /** Like a peer, it has a process for each image. */
  async serve(box, images, window) {
    const flags = ['--staging-size', String(POOL_BYTES / images.length), ...(window ? ['--window', window] : [])];
    if (images[0].startsWith('nbd')) flags.push('--staging', 'pool');
    const start = (image, at) =>
      box.serve(image, ...flags, '--listen', `unix:${at}.sock`, '--admin', `unix:${at}.admin`);
    return { servers: await Promise.all(images.map(start)), uris: images.map((_, at) => box.uri(`${at}.sock`)) };
  },

  async agent(box, images, window) {
    const cluster = new Cluster(box, {
      pools: { ssd: { path: 'ssd', capacity: `${POOL_BYTES / GiB}G` } },
      datastores: { slow: images[0].startsWith('nbd') ? {} : { path: relative(box.directory, dirname(images[0])) } },
      destage: { window },
    });
    const server = await cluster.launch('a');
    await Promise.all(
      images.map((image, at) => cluster.ask('a', { command: 'add', disk: `vm${at}`, image, knownRaw: true })),
    );
    return { servers: [server], uris: images.map((_, at) => cluster.uri('a', `vm${at}`)) };
  },
};

/** A directory of its own for one Forebay, whose servers are of the given build and I/O engine. */
export function sandboxFor(box, { program, engine }) {
  const own = Object.assign(new Sandbox(box.directory), { program });
  own.env.FOREBAY_IO = engine;
  box.defer(() => own.close());
  return own;
}

/** It begins with a new pool. Its stop does not drain, and removes all that it has left beside the images. */
export async function startForebay(box, forebay, images, window) {
  const own = sandboxFor(box, forebay);
  const directory = dirname(images[0]);
  const stop = async () => {
    await own.close();
    for (const name of readdirSync(directory))
      if (!name.endsWith('.raw')) rmSync(join(directory, name), { recursive: true });
    // Otherwise the next contender would pay for writing out what this one has left.
    await box.must('sync', '--file-system', '.');
  };
  return { ...(await forebay.start(own, images, window)), stop };
}
