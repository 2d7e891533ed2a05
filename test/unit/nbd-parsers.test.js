import { expect } from 'chai';
import fc from 'fast-check';
import { once } from 'node:events';
import { Duplex } from 'node:stream';
import { shakeHands } from '../../src/nbd/client-handshake.js';
import { NbdClient } from '../../src/nbd/client.js';
import { Inbox } from '../../src/nbd/inbox.js';
import { NbdServer } from '../../src/frontend/server.js';
import { pack, quietEnvironment, requestBytes } from '../support/nbd.js';
import { propertyRuns } from '../support/seeds.js';

const SIZE = 4096;
const bytes = fc.uint8Array({ maxLength: 40 }).map((array) => Buffer.from(array));
const GO = pack([4, 3], 'IHAVEOPT', [4, 7], [4, 6], [4, 0], [2, 0]);

/** A connection on which `input` arrives in pieces of the given size, and then ends. */
function connectionWith(input, pieceBytes) {
  const output = [];
  let at = 0;
  const socket = new Duplex({
    read() {
      this.push(at < input.length ? input.subarray(at, (at += pieceBytes)) : null);
    },
    write(chunk, encoding, done) {
      output.push(chunk);
      done();
    },
  });
  return { socket, output };
}

/** Feeds a server until it closes the connection. Returns the calls that reached the device. */
async function serve(input, pieceBytes) {
  const calls = [];
  const record = (name, result) => async (offset, what) => {
    calls.push({
      name,
      offset,
      length: what?.length ?? what ?? 0,
      data: name === 'write' ? Buffer.from(what) : undefined,
    });
    return result?.(what);
  };
  const device = {
    sizeBytes: SIZE,
    ...Object.fromEntries(['write', 'zero', 'trim'].map((name) => [name, record(name)])),
    read: record('read', (length) => Buffer.alloc(length)),
    extents: record('extents', (length) => [{ length, hole: false, zero: false }]),
    flush: async () => {},
  };
  const server = new NbdServer(quietEnvironment, {
    names: async () => ['a'],
    find: async (name) => (name ? undefined : { name: 'a', sizeBytes: device.sizeBytes, attach: () => device }),
  });
  const { socket } = connectionWith(input, pieceBytes);
  server.accept(socket);
  await once(socket, 'close');
  expect(server.connectionCount).to.equal(0);
  return calls;
}

describe('the NBD parsers', () => {
  const size = fc.oneof(fc.nat(40), fc.nat(SIZE + 10), fc.nat(2 ** 32 - 1));
  const request = fc
    .record({
      command: fc.nat(9),
      flags: fc.oneof(fc.nat(2), fc.nat(0xffff)),
      offset: fc.oneof(size, fc.bigInt(0n, 2n ** 64n - 1n)),
      length: size,
    })
    .map((fields) =>
      pack(requestBytes(fields), Buffer.alloc(fields.command === 1 ? Math.min(fields.length, SIZE + 10) : 0, 1)),
    );
  const option = fc
    .tuple(fc.nat(12), bytes)
    .map(([number, payload]) => pack('IHAVEOPT', [4, number], [4, payload.length], payload));

  it('let no handshake crash or hang the server', async () => {
    const property = fc.asyncProperty(
      fc.array(fc.oneof(option, option, bytes)),
      fc.integer({ min: 1, max: 64 }),
      async (parts, pieceBytes) => {
        expect(await serve(pack([4, 3], ...parts), pieceBytes)).to.deep.equal([]);
      },
    );
    await fc.assert(property, propertyRuns(1000));
  });

  it('pass on only calls within the disk, and the same ones however the bytes are split', async () => {
    const stream = fc.array(fc.oneof({ arbitrary: request, weight: 8 }, { arbitrary: bytes, weight: 1 }));
    const property = fc.asyncProperty(stream, fc.integer({ min: 1, max: 100 }), async (parts, pieceBytes) => {
      const calls = await serve(pack(GO, ...parts), Infinity);
      for (const { offset, length } of calls) expect(offset + length).to.be.at.most(SIZE);
      expect(await serve(pack(GO, ...parts), pieceBytes)).to.deep.equal(calls);
    });
    await fc.assert(property, propertyRuns(600));
  });

  it("let no server's handshake crash or hang the client", async () => {
    const reply = fc
      .tuple(fc.constantFrom(7, 8, 10), fc.constantFrom(1, 3, 4, 2 ** 31 + 1, 2 ** 31 + 6), bytes)
      .map(([number, type, payload]) =>
        pack([8, 0x3e889045565a9n], [4, number], [4, type], [4, payload.length], payload),
      );
    const property = fc.asyncProperty(fc.nat(3), fc.array(fc.oneof(reply, reply, bytes)), async (flags, parts) => {
      const { socket } = connectionWith(pack('NBDMAGICIHAVEOPT', [2, flags], ...parts), 7);
      const outcome = await shakeHands(socket, new Inbox(socket), '').catch((error) => error);
      expect(outcome).not.to.be.instanceOf(TypeError).and.not.instanceOf(RangeError);
      if (!(outcome instanceof Error)) expect(outcome.sizeBytes % outcome.blockBytes).to.equal(0);
    });
    await fc.assert(property, propertyRuns(1000));
  });

  it('give a read its data only when the chunks cover it exactly', async () => {
    const chunk = fc.record({ isHole: fc.boolean(), start: fc.nat(4), length: fc.nat(4) });
    const property = fc.asyncProperty(fc.array(chunk, { minLength: 1, maxLength: 3 }), bytes, async (chunks, junk) => {
      const expected = Array(8).fill('');
      const input = chunks.map(({ isHole, start, length }, index) => {
        for (let at = start; at < start + length; at++) expected[at] += isHole ? '0' : '9';
        const payload = pack([8, 100 + start], isHole ? [4, length] : Buffer.alloc(length, 9));
        return pack(
          [4, 0x668e33ef],
          [2, Number(index === chunks.length - 1)],
          [2, isHole ? 2 : 1],
          [8, 1],
          [4, payload.length],
          payload,
        );
      });
      const { socket } = connectionWith(pack(...input, junk), 5);
      const client = new NbdClient(socket, new Inbox(socket), {});
      const result = await client.send({ command: 0, offset: 100, length: 4 }).catch(() => undefined);
      const isExact =
        chunks.every(({ length }) => length > 0) && expected.every((it, at) => it.length === (at < 4 ? 1 : 0));
      expect(result?.data.join('')).to.equal(isExact ? expected.join('') : undefined);
      await client.closed;
    });
    await fc.assert(property, propertyRuns(2000));
  });
});
