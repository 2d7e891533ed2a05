import { expect } from 'chai';
import { existsSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { KiB, MiB } from '../../src/util/units.js';
import { ConnectionLostError } from '../../src/nbd/client.js';
import { connectOnce } from '../support/nbd.js';
import { eachInSandbox, SHORT_IO_TIMEOUT, waitFor } from '../support/processes.js';

const SIZE = 32 * MiB;
const BACKLOG = Buffer.alloc(12 * MiB, 'backlog');

describe('forebay serve, while it drains for a stop', () => {
  let box;
  eachInSandbox((sandbox) => (box = sandbox));

  const serve = (...more) => box.serve(box.uri('slow.sock'), '--staging', 'ssd', '--window', '1d', ...more);

  /** The datastore takes 16 MiB a second, and fails every write while the file `broken` exists. */
  async function serveWithBacklog(...more) {
    await box.must('truncate', '-s', String(SIZE), 'vm.raw');
    const faults = ['error-pwrite-rate=100%', `error-pwrite-file=${box.path('broken')}`];
    const speed = ['rate=128M', 'burstiness=0.1'];
    await box.nbdkit('slow.sock', '--filter=error', '--filter=rate', 'file', 'vm.raw', ...faults, ...speed);
    const server = await serve(...more);
    const client = await connectOnce(box.path('nbd.sock'));
    await client.write(0, BACKLOG);
    return { server, client };
  }

  async function beginStop(server) {
    server.process.kill('SIGTERM');
    await server.until('it began to drain', () => server.stderr.includes('draining before stopping'));
  }

  /** Writes new contents to one place without a pause. Gives what was last acknowledged, and what ended it. */
  async function flood(client, offset, length) {
    let acknowledged = Buffer.alloc(length);
    for (let count = 1; ; count++) {
      const data = Buffer.alloc(length, `${count},`);
      const failure = await client.write(offset, data).catch((error) => error);
      if (failure instanceof Error) return { offset, acknowledged, failure };
      acknowledged = data;
    }
  }

  it('answers old and new connections, and ends with a complete image under writers that never pause', async () => {
    const { server, client } = await serveWithBacklog();
    writeFileSync(box.path('broken'), '');
    await beginStop(server);
    const newcomer = await connectOnce(box.path('nbd.sock'));
    expect(String(await newcomer.read(0, 7))).to.equal('backlog');
    await newcomer.write(13 * MiB, Buffer.from('late'));
    await client.flush();
    expect(String(await client.read(13 * MiB, 4))).to.equal('late');

    const flooding = Promise.all(
      [MiB, 4 * KiB, 64 * KiB, MiB].map((length, at) => flood(at < 2 ? client : newcomer, (16 + at) * MiB, length)),
    );
    // The datastore is mended last, or the drain could end before the writers have begun.
    rmSync(box.path('broken'));
    const floods = await flooding;
    expect((await server.ended).status).to.equal(0);
    const image = readFileSync(box.path('vm.raw'));
    expect(image.subarray(0, BACKLOG.length).equals(BACKLOG)).to.equal(true);
    expect(image.toString('latin1', 13 * MiB, 13 * MiB + 4)).to.equal('late');
    for (const { offset, acknowledged, failure } of floods) {
      expect(failure).to.be.instanceOf(ConnectionLostError);
      expect(image.subarray(offset, offset + acknowledged.length).equals(acknowledged)).to.equal(true);
    }
    expect(floods.some(({ acknowledged }) => acknowledged.some(Boolean))).to.equal(true);
  });

  it('lets QEMU write through the restart without an error', async () => {
    const { server } = await serveWithBacklog();
    const blocks = Array.from({ length: 64 }, (_, at) => `-P ${at + 1} ${16 * MiB + at * 256 * KiB} 256k`);
    const commands = ['write', 'read'].flatMap((verb) => blocks.flatMap((block) => ['-c', `${verb} ${block}`]));
    const drive = `driver=nbd,server.type=unix,server.path=${box.path('nbd.sock')},reconnect-delay=86400`;
    writeFileSync(box.path('broken'), '');
    await beginStop(server);
    const guest = box.start('qemu-io', ['--image-opts', drive, ...commands]);
    await guest.until('it connected', async () => (await box.diskStatus()).connections === 2);
    rmSync(box.path('broken'));
    expect((await server.ended).status).to.equal(0);
    expect(guest.hasEnded).to.equal(false);
    await serve();
    const { status, stdout, stderr } = await guest.ended;
    expect(status, stdout + stderr).to.equal(0);
  });

  for (const [cause, message, ioTimeout] of [
    ['the datastore keeps failing', /could not be drained.*The log is kept/s, SHORT_IO_TIMEOUT],
    ['a second signal comes', /stopped before disk .* was drained/, '30s'],
  ]) {
    it(`fails no request, and keeps what it acknowledged, when ${cause}`, async () => {
      const { server, client } = await serveWithBacklog('--io-timeout', ioTimeout);
      writeFileSync(box.path('broken'), '');
      await beginStop(server);
      const flooding = flood(client, 16 * MiB, MiB);
      await waitFor('a write', async () => (await client.read(16 * MiB, 1))[0] !== 0);
      if (ioTimeout === '30s') server.process.kill('SIGINT');
      const [{ status, stderr }, { acknowledged, failure }] = await Promise.all([server.ended, flooding]);
      expect(status).to.equal(1);
      expect(stderr).to.match(message);
      expect(failure).to.be.instanceOf(ConnectionLostError);
      expect(existsSync(box.path('nbd.sock'))).to.equal(false);

      await serve();
      const next = await connectOnce(box.path('nbd.sock'));
      expect((await next.read(0, BACKLOG.length)).equals(BACKLOG)).to.equal(true);
      expect((await next.read(16 * MiB, MiB)).equals(acknowledged)).to.equal(true);
    });
  }
});
