/** Replays a real guest's trace as fast as it goes, and checks every read and then the drained image. */
import { FileDevice } from '../src/datastore/file-device.js';
import { formatSize } from '../src/util/units.js';
import { connectOnce } from '../test/support/nbd.js';
import { readTrace, SECTOR_BYTES } from './trace.js';

const KILL_EVERY = 25_000;

export async function replay(box, { trace }) {
  const { requests, sizeBytes } = await readTrace(trace);
  const rows = [['trace replay', 'requests', 'written', 'reads checked', 'kills', 'seconds']];
  for (const order of ['fifo', 'coalesce']) {
    // The number of the request that last wrote each sector. A sector holds that number and its own.
    const writers = new Uint32Array(sizeBytes / SECTOR_BYTES);
    const contents = ({ offset, length }) => {
      const words = new Uint32Array(length / 4);
      for (let at = 0, sector = offset / SECTOR_BYTES; at < words.length; at += SECTOR_BYTES / 4, sector++) {
        if (writers[sector] > 0) words.fill(writers[sector], at, at + SECTOR_BYTES / 4)[at] = sector;
      }
      return Buffer.from(words.buffer);
    };
    const check = async (device, request) => {
      if ((await device.read(request.offset, request.length)).equals(contents(request))) return;
      throw new Error(`wrong data in ${request.length} bytes at ${request.offset}`);
    };

    const startedMs = performance.now();
    let server, client;
    for (const [index, request] of requests.entries()) {
      if (index % KILL_EVERY === 0) {
        await server?.kill();
        server = await box.serve(
          `${order}.raw`,
          '--size',
          String(sizeBytes),
          '--staging-size',
          '768M',
          '--order',
          order,
        );
        client = await connectOnce(box.path('nbd.sock'));
      }
      const { isWrite, offset, length } = request;
      if (isWrite) writers.fill(index + 1, offset / SECTOR_BYTES, (offset + length) / SECTOR_BYTES);
      await (isWrite ? client.write(offset, contents(request)) : check(client, request));
    }
    const seconds = Math.round((performance.now() - startedMs) / 1000);
    const { status, stderr } = await server.stop();
    if (status !== 0) throw new Error(stderr);
    const image = await FileDevice.open(box.path(`${order}.raw`));
    for (const request of requests) await check(image, request);
    await image.close();

    const writes = requests.filter((request) => request.isWrite);
    const written = formatSize(writes.reduce((sum, request) => sum + request.length, 0));
    rows.push([
      order,
      requests.length,
      written,
      requests.length - writes.length,
      Math.floor((requests.length - 1) / KILL_EVERY),
      seconds,
    ]);
  }
  return rows;
}
