import { expect } from 'chai';
import { MiB } from '../../src/util/units.js';
import { describeOnEachEngine } from '../support/engines.js';
import { pack, RawClient, requestBytes } from '../support/nbd.js';
import { Sandbox, waitFor } from '../support/processes.js';

const SIZE = 6 * 2 ** 30;
const [READ, WRITE, DISCONNECT, FLUSH, TRIM, CACHE, ZERO, BLOCK_STATUS] = [0, 1, 2, 3, 4, 5, 6, 7];
const [EINVAL, ENOSPC] = [22, 28];
const [ACK, UNSUPPORTED, INVALID, UNKNOWN, TOO_BIG] = [1, ...[1, 3, 6, 9].map((number) => 2 ** 31 + number)];

describeOnEachEngine('the NBD server, byte by byte', () => {
  let box, server, path;
  const clients = [];
  const track = async (connecting) => clients[clients.push(await connecting) - 1];
  const negotiating = (flags) => track(RawClient.connect(path, flags));
  const transmitting = (options) => track(RawClient.transmitting(path, options));
  const outcome = async (client, option, payload) => (await client.option(option, payload)).at(-1).type;

  before(async () => {
    box = new Sandbox();
    server = await box.serve('vm.raw', '--size', String(SIZE), '--staging-size', '256M');
    path = box.path('nbd.sock');
  });
  afterEach(() => clients.splice(0).forEach((client) => client.socket.destroy()));
  after(() => box.close());

  it('turns bad options down and carries on', async () => {
    const client = await negotiating();
    expect(await outcome(client, 999, Buffer.alloc(200_000))).to.equal(UNSUPPORTED);
    expect(await outcome(client, 5)).to.equal(UNSUPPORTED);
    expect(await outcome(client, 7, Buffer.alloc(200_000))).to.equal(TOO_BIG);
    expect(await outcome(client, 7, pack([4, 9], 'short'))).to.equal(INVALID);
    expect(await outcome(client, 3, pack('x'))).to.equal(INVALID);
    expect(await outcome(client, 10, pack([4, 0], [4, 0]))).to.equal(INVALID);
    for (const name of ['../vm', 'vm/', 'x'.repeat(4096), '__proto__']) {
      expect(await outcome(client, 7, pack([4, name.length], name, [2, 0]))).to.equal(UNKNOWN);
    }
    expect((await client.option(3))[0].payload).to.deep.equal(pack([4, 2], 'vm'));
    const info = await client.option(6, pack([4, 0], [2, 2], [2, 1], [2, 3]));
    expect(info.slice(1, 3).map((reply) => reply.payload)).to.deep.equal([
      pack([2, 1], 'vm'),
      pack([2, 3], [4, 1], [4, 4096], [4, 32 * MiB]),
    ]);
    expect(await outcome(client, 2)).to.equal(ACK);
    expect(await client.isClosedByServer()).to.equal(true);
  });

  it('answers EXPORT_NAME with or without padding, and an unknown name by closing', async () => {
    for (const [flags, padding] of [
      [1, 124],
      [3, 0],
    ]) {
      const client = await negotiating(flags);
      client.sendOption(1, Buffer.from('vm'));
      expect(await client.inbox.read(10 + padding)).to.deep.equal(pack([8, SIZE], [2, 0x56d], Buffer.alloc(padding)));
      expect(await client.request({ command: FLUSH })).to.include({ errno: 0 });
    }
    const client = await negotiating();
    client.sendOption(1, Buffer.from('other'));
    expect(await client.isClosedByServer()).to.equal(true);
  });

  it('gives each bad request its error, consumes its payload and carries on', async () => {
    const client = await transmitting();
    const cases = [
      [{ command: WRITE, offset: SIZE - 1, length: 2, data: Buffer.alloc(2) }, ENOSPC],
      [{ command: WRITE, offset: 2n ** 64n - 1n, length: 2, data: Buffer.alloc(2) }, ENOSPC],
      [{ command: ZERO, offset: SIZE, length: 1 }, ENOSPC],
      ...[READ, TRIM, CACHE].map((command) => [{ command, offset: SIZE, length: 1 }, EINVAL]),
      [{ command: WRITE, length: 32 * MiB + 1, data: Buffer.alloc(32 * MiB + 1, 1) }, EINVAL],
      [{ command: READ, length: 32 * MiB + 1 }, EINVAL],
      [{ command: WRITE, flags: 2, length: 1, data: Buffer.from([1]) }, EINVAL],
      [{ command: BLOCK_STATUS, length: 1 }, EINVAL],
      [{ command: 99 }, EINVAL],
    ];
    for (const [request, errno] of cases) expect((await client.request(request)).errno).to.equal(errno);
    expect((await client.request({ command: READ, length: 2 })).payload).to.deep.equal(Buffer.alloc(2));
  });

  it('takes FUA on every command, the largest lengths, and any cookie', async () => {
    const client = await transmitting();
    const data = Buffer.alloc(32 * MiB, 'forebay');
    const cookie = 0xfedcba9876543211n;
    const request = (fields) => client.request({ flags: 1, cookie, offset: 2 ** 30 + 1, ...fields });
    expect(await request({ command: WRITE, length: data.length, data })).to.include({ errno: 0, cookie });
    expect((await request({ command: READ, length: data.length })).payload.equals(data)).to.equal(true);
    for (const command of [TRIM, CACHE, ZERO])
      expect((await request({ command, length: 2 ** 32 - 1 })).errno).to.equal(0);
    expect((await request({ command: FLUSH, offset: 0 })).errno).to.equal(0);
    expect((await request({ command: READ, length: data.length })).payload.some(Boolean)).to.equal(false);
  });

  it('structures every read reply once asked to, and keeps chunks short enough for QEMU', async () => {
    const client = await transmitting({ structured: true });
    const ask = (request) => client.request(request);
    for (let i = 0; i < 200; i++)
      await ask({ command: WRITE, offset: MiB + i * 1024, length: 1, data: Buffer.from([1]) });
    await ask({ command: ZERO, flags: 2, offset: 2 * MiB, length: 4096 });
    expect((await ask({ command: READ, offset: MiB, length: 2 })).payload).to.deep.equal(pack([8, MiB], [2, 0x100]));
    expect(await ask({ command: READ, length: 0 })).to.include({ chunk: 0 });
    expect(await ask({ command: READ, offset: SIZE, length: 1 })).to.include({ chunk: 2 ** 15 + 1, errno: EINVAL });
    expect((await ask({ command: BLOCK_STATUS, offset: MiB, length: 2 ** 32 - 1 })).payload.length).to.be.within(
      500,
      1000,
    );
    const one = async (offset) => (await ask({ command: BLOCK_STATUS, flags: 8, offset, length: MiB })).payload;
    expect(await one(MiB - 10)).to.deep.equal(pack([4, 1], [4, 10], [4, 3]));
    expect(await one(MiB)).to.deep.equal(pack([4, 1], [4, 512], [4, 0]));
    expect(await one(2 * MiB)).to.deep.equal(pack([4, 1], [4, 4096], [4, 2]));
  });

  it('finishes earlier requests after DISC, then closes without a reply to it', async () => {
    const client = await transmitting();
    client.socket.end(
      pack(requestBytes({ command: WRITE, offset: 3 * MiB, length: 2 }), 'hi', requestBytes({ command: DISCONNECT })),
    );
    expect(await client.reply()).to.include({ errno: 0 });
    expect(await client.isClosedByServer()).to.equal(true);
  });

  it('keeps nothing of a thousand writes that were dropped in mid-payload', async () => {
    // The log may still be opening spare segments for the writes of earlier tests.
    const descriptors = async () => {
      const { stdout } = await box.run('ls', '-l', `/proc/${server.process.pid}/fd`);
      return stdout.match(/ -> (?!.*\.seg$)/gm).length;
    };
    const before = { descriptors: await descriptors(), memory: server.memoryBytes() };
    for (let i = 0; i < 1000; i++) {
      const client = await RawClient.transmitting(path);
      const bytes = pack(requestBytes({ command: WRITE, offset: 4 * MiB, length: MiB }), Buffer.alloc(MiB / 2, 1));
      await new Promise((resolve) => client.socket.write(bytes, resolve));
      client.socket.destroy();
    }
    await waitFor('the descriptors to be closed', async () => (await descriptors()) <= before.descriptors);
    expect(server.memoryBytes() - before.memory).to.be.below(150 * MiB);
    expect(
      (await (await transmitting()).request({ command: READ, offset: 4 * MiB, length: MiB })).payload.some(Boolean),
    ).to.equal(false);
  });

  it('stops reading from a client that takes no replies, and drops what that one leaves behind', async () => {
    const [greedy, other] = [await transmitting(), await transmitting()];
    const reads = Array(2000).fill(requestBytes({ command: READ, length: 8 * MiB }));
    const before = server.memoryBytes();
    greedy.socket.write(pack(...reads, requestBytes({ command: WRITE, offset: 6 * MiB, length: 3 }), 'old'));
    await greedy.reply(8 * MiB);
    await other.request({ command: WRITE, offset: 6 * MiB, length: 3, data: Buffer.from('new') });
    expect(server.memoryBytes() - before).to.be.below(150 * MiB);
    greedy.socket.destroy();
    await waitFor('the connection to be gone', async () => (await box.diskStatus()).connections === 1);
    expect((await other.request({ command: READ, offset: 6 * MiB, length: 3 })).payload.toString()).to.equal('new');
  });

  it('does not hold a write up behind reads that wait for memory', async () => {
    const [greedy, other] = [await transmitting(), await transmitting()];
    const reads = Array(15).fill(requestBytes({ command: READ, length: 8 * MiB }));
    greedy.socket.write(pack(...reads, requestBytes({ command: WRITE, offset: 7 * MiB, length: 2 }), 'hi'));
    const written = async () => (await other.request({ command: READ, offset: 7 * MiB, length: 2 })).payload;
    await waitFor('the write', async () => String(await written()) === 'hi');
  });

  it('refuses the 257th connection at once', async () => {
    await waitFor('no connection', async () => (await box.diskStatus()).connections === 0);
    for (let i = 0; i < 256; i++) await negotiating();
    expect(await negotiating().catch((error) => error.code)).to.equal('ECONNRESET');
  });
});
