import { expect } from 'chai';
import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { Duplex, PassThrough, Transform } from 'node:stream';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { AgentTls } from '../../src/frontend/tls.js';
import { Inbox } from '../../src/nbd/inbox.js';
import { ProtocolError } from '../../src/nbd/wire.js';
import { PeerConnection } from '../../src/peer/connection.js';
import { FrameReader } from '../../src/peer/frames.js';
import { resultOf } from '../../src/peer/messages.js';
import { SteppedClock } from '../../src/sim/stepped-clock.js';
import { errorCode, ForebayError, ignore, IoError } from '../../src/util/errors.js';
import { GiB, KiB, MiB } from '../../src/util/units.js';
import { SeededRandom } from '../fakes/random.js';
import { quietEnvironment } from '../support/nbd.js';
import {
  admit,
  beginLog,
  blocksOf,
  EPOCH_NAME,
  frameBytes,
  GREETING,
  HoldingHost,
  readBlock,
} from '../support/peers.js';
import { eachInSandbox, waitFor } from '../support/processes.js';
import { failureOf, forEachSeed } from '../support/seeds.js';
import { addKeys } from '../support/tls.js';

const EPOCH = { number: 1, key: '11111111' };
const ODD_VALUES = [
  ...[undefined, null, true, [], {}, [[[]]], { segment: -1 }, { number: 1 }, { segment: 1, draft: '../..' }],
  ...['', '.', '..', '../../pool.json', '/', 'stale', 'fence', '\0', '__proto__', 'constructor', 'x'.repeat(300)],
  ...[-4096, -1, 0, 0.5, 1, 4095, 4096, 4 * MiB, 4 * MiB + 4096, GiB, 2 ** 32 - 1, 2 ** 32, 2 ** 53, 1e308],
];

/** Replaces one field, at any depth, or the whole value. */
function spoil(random, value) {
  if (typeof value !== 'object' || !value || random.chance(0.05)) return random.pick(ODD_VALUES);
  const key = random.pick(Object.keys(value));
  return { ...value, [key]: spoil(random, value[key]) };
}

function flipBit(bytes, bit) {
  const flipped = Buffer.from(bytes);
  flipped[bit >> 3] ^= 1 << (bit & 7);
  return flipped;
}

/** Gives the frames that a reader finds in these pieces. */
function parse(pieces) {
  const socket = new PassThrough();
  const [inbox, frames] = [new Inbox(socket), []];
  const reader = new FrameReader(inbox, KiB);
  for (const piece of pieces) {
    socket.emit('data', piece);
    for (let frame; (frame = reader.next());) frames.push(frame);
  }
  return frames;
}

function split(random, bytes) {
  const [pieces, most] = [[], random.pick([3, 30, 5000])];
  for (let at = 0; at < bytes.length; at += pieces.at(-1).length)
    pieces.push(bytes.subarray(at, at + 1 + random.below(most)));
  return pieces;
}

describe("the peer protocol's frames", () => {
  const frames = [
    { id: 1, message: { op: 'write', handle: 1, position: 0 }, data: Buffer.from('some data') },
    { id: 2 ** 32 - 1, message: { error: { message: 'größer' } }, data: undefined },
  ];
  const bytes = frameBytes(...frames);

  it('have the documented layout', () => {
    expect(frameBytes({ id: 7, message: {}, data: Buffer.from('x') }).toString('hex')).to.equal(
      '46424c4300000007000000020000000163aaa016e650f5007b7d78',
    );
  });

  it('are read alike at any split of the bytes', async () => {
    for (let at = 0; at <= bytes.length; at++)
      expect(parse([bytes.subarray(0, at), bytes.subarray(at)])).to.deep.equal(frames);
    await forEachSeed(50, (seed) => {
      const random = new SeededRandom(seed);
      const sent = [1, 2, 3].map((id) => ({ id, message: [id], data: random.bytes(1 + random.below(5000)) }));
      expect(parse(split(random, frameBytes(...sent)))).to.deep.equal(sent);
    });
  });

  it('are refused with any one bit flipped', () => {
    for (let bit = 0; bit < 8 * bytes.length; bit++) expect(() => parse([flipBit(bytes, bit)])).to.throw(ProtocolError);
  });

  it('are refused by their header if they are too long', () => {
    for (const frame of [{ message: 'x'.repeat(KiB) }, { message: 0, data: Buffer.alloc(4 * MiB + 1) }])
      expect(() => parse([frameBytes({ id: 1, ...frame }).subarray(0, 24)])).to.throw('too long');
  });

  it("end each of an owner's requests without a bug, whatever is replied", () =>
    forEachSeed(300, async (seed) => {
      const random = new SeededRandom(seed);
      const socket = new Duplex({ read: ignore, write: (_, __, done) => done() });
      const connection = new PeerConnection(new SteppedClock(), new Inbox(socket), { host: 'b' });
      const ops = ['admit', 'check', 'release', 'free', 'list', 'size', 'allocate'];
      const outcomes = Promise.allSettled(ops.map(async (op) => resultOf(op, await connection.ask({ op }))));
      const valid = [
        { result: { mostBytes: 1, keepBytes: 1 } },
        { result: ['a'] },
        { error: { code: 'EIO', message: '' } },
      ];
      const replies = ops.map((_, at) => ({
        id: random.chance(0.95) ? at + 1 : random.below(10),
        message: (random.chance(0.3) ? spoil(random, random.pick(valid)) : random.pick(valid)) ?? null,
        data: random.chance(0.1) ? random.bytes(9) : undefined,
      }));
      for (const piece of split(random, Buffer.concat([frameBytes(...replies), random.bytes(30)]))) socket.push(piece);
      for (const { reason } of await outcomes) if (reason) expect(reason).to.be.instanceOf(ForebayError);
      await nextTurn();
      expect(socket.destroyed).to.equal(true);
    }));
});

describe('a host that holds replicas', () => {
  let box;
  eachInSandbox((sandbox) => (box = sandbox));

  it('refuses another version, cluster, host or pool, and says why', async () => {
    const host = await HoldingHost.start(box);
    const reason = async (given) => (await failureOf(admit(host.reach(given)))).message;
    expect((await failureOf(host.greet({ version: 2 }))).message).to.include(
      'speaks version 1 of the peer protocol, and not 2',
    );
    expect(await reason({ catalogId: '0'.repeat(32) })).to.include('belongs to another cluster');
    expect(await reason({ to: 'c' })).to.match(/^host c cannot be reached: .*the agent at that address is host b/);
    expect(await reason({ pool: 'ssd' })).to.include('has no local pool named ssd');
    expect(existsSync(box.path('nvme'))).to.equal(false);
  });

  it("serves an agent's identity with TLS, and neither a guest's nor none", async () => {
    addKeys(box, 'keys', 'forebay', 'guest');
    const as = (user) => AgentTls.load(quietEnvironment.logger, { psk: box.path('keys/keys.psk'), user }, true);
    const host = await HoldingHost.start(box, await as('forebay'));
    for (const tls of [await as('guest'), undefined])
      expect((await failureOf(admit(host.reach({ tls })))).message).to.include('is not an agent');
    const pool = host.reach({ tls: await as('forebay') });
    const { segment } = await beginLog(pool, await admit(pool));
    expect((await readBlock(segment)).equals(blocksOf('first'))).to.equal(true);
  });

  it('accepts or refuses any greeting', async () => {
    const host = await HoldingHost.start(box);
    await forEachSeed(100, async (seed) => {
      const random = new SeededRandom(seed);
      const text = Buffer.from(JSON.stringify(GREETING));
      const garbled = [flipBit(text, random.below(8 * text.length)), random.bytes(40), Buffer.alloc(65_000, '[')];
      const greeting = random.chance(0.7) ? (spoil(random, GREETING) ?? null) : random.pick(garbled);
      await host.greet(greeting).catch((error) => {
        expect(error.message).to.match(
          /^it refused: .*(not valid|speaks version|another cluster|is host b|no local pool)/,
        );
      });
      await host.cut();
    });
    await waitFor('the connections to be closed', () => host.server.connectionCount === 0);
    expect(host.bugs).to.deep.equal([]);
  });

  it("answers any request, stays in the named log's folder and leaves no file open", async () => {
    const host = await HoldingHost.start(box);
    const identity = await admit(host.pool);
    const strays = [];
    await forEachSeed(4, async (seed) => {
      const random = new SeededRandom(seed);
      host.before = ignore;
      const { replica, directory, fence, segment } = await beginLog(host.pool, identity);
      await Promise.all([fence.close(), segment.close()]);
      host.before = (name, path, first, second) => {
        const isOwn = (it) => it === directory || it.startsWith(`${directory}/`);
        const isAbove = `${directory}/`.startsWith(`${path}/`) && /Directory|freeBytes/.test(name);
        const isPools = /^\/(pool\.json|\.forebay-probe-b\.tmp)$/.test(path.replace(identity.path, ''));
        if (!(isOwn(path) || isAbove || isPools) || (name === 'rename' && !isOwn(second)))
          strays.push(`${name} ${path}`);
        if (name === 'allocate' && first > 4 * MiB) throw new IoError('ENOSPC', 'the pool is full');
      };
      const client = await host.greet();
      for (let round = 0; round < 20; round++) {
        const frames = Array.from({ length: 12 }, (_, id) => {
          const message = randomRequest(random, replica);
          const hasData = random.chance(message.op === 'write' ? 0.9 : 0.03);
          const data = hasData ? blocksOf('data', random.pick([1, 4096, 4096, 8192])) : undefined;
          return { id, message: random.chance(0.5) ? (spoil(random, message) ?? null) : message, data };
        });
        for (const piece of split(random, frameBytes(...frames)).reduce(joinSmall, [])) client.socket.write(piece);
        const replies = [];
        while (replies.length < frames.length) replies.push(await client.reply());
        expect(replies.map(({ id }) => id)).to.have.members(frames.map(({ id }) => id));
      }
      // It leaves in the middle of a request.
      client.socket.end(frameBytes({ id: 1, message: randomRequest(random, replica) }).subarray(0, 30));
      await waitFor('its files to be closed', () => host.openFiles === 0);
      expect([...strays, ...host.bugs]).to.deep.equal([]);
    });
  });

  it('does not take the removal of a file with no epoch for that of the log', async () => {
    const host = await HoldingHost.start(box);
    const { replica } = await beginLog(host.reach({ from: 'c' }), await admit(host.pool));
    const { error } = await (await host.greet()).ask({ op: 'remove', logId: replica.logId, file: 'head' });
    expect(error.code).to.equal('EINVAL');
    await host.pool.check(replica);
  });

  it('neither stores nor serves a bit that was flipped on the way', async () => {
    const host = await HoldingHost.start(box);
    const isDue = { out: false, back: false };
    const garbling = (way) =>
      new Transform({
        transform(chunk, _, done) {
          const at = isDue[way] ? chunk.indexOf('firstfirst') : -1;
          if (at >= 0) isDue[way] = false;
          done(null, at < 0 ? chunk : flipBit(chunk, 8 * at));
        },
      });
    const through = (socket) => {
      const [writable, readable] = [garbling('out'), garbling('back')];
      writable.pipe(socket.on('error', ignore)).pipe(readable);
      return Duplex.from({ writable, readable }).on('close', () => socket.destroy());
    };
    const { replica, segment } = await beginLog(host.reach({ through }), await admit(host.pool));
    isDue.out = true;
    expect(errorCode(await failureOf(segment.write(blocksOf('first'), 4096)))).to.equal('EHOSTUNREACH');
    expect(readFileSync(join(host.pool.locate(replica).directory, EPOCH_NAME, '00000001.seg'))).to.have.length(4096);

    isDue.back = true;
    const reading = readBlock(segment);
    await waitFor('the owner to hang up', () => !isDue.back && host.sockets.at(-1).destroyed);
    await nextTurn();
    await host.pass(100);
    expect((await reading).equals(blocksOf('first'))).to.equal(true);
  });
});

/** Keeps the number of writes down. */
function joinSmall(pieces, piece) {
  if (pieces.length < 20) pieces.push(piece);
  else pieces.push(Buffer.concat([pieces.pop(), piece]));
  return pieces;
}

function randomRequest(random, { id, logId }) {
  const segment = () => ({ segment: 1 + random.below(3), ...(random.chance(0.2) && { draft: id }) });
  const file = random.chance(0.7) ? segment() : random.pick(['head', 'fence']);
  const [handle, position, length] = [random.below(4), 4096 * random.below(3), 4096];
  const [named, by] = [{ logId, epoch: EPOCH }, random.chance(0.3) ? EPOCH : undefined];
  const open = { op: 'open', handle, ...named, file, mode: random.pick(['read', 'create', 'update', 'fill']), by };
  const write = { op: 'write', handle, position, by };
  if (random.chance(0.005)) return { op: 'release', id, logId };
  return random.pick([
    ...[open, open, open, write, write],
    { op: 'admit', bytes: 0, isRenewal: false },
    { op: 'check', id, logId, use: { usedBytes: 1, heldBytes: 1, priority: 'low' } },
    { op: 'free', logId },
    ...['list', 'makeDirectory', 'syncDirectory'].map((op) => ({ op, ...named })),
    { op: 'remove', ...named, file, by },
    { op: 'rename', ...named, from: segment(), to: segment(), by },
    ...['read', 'zero'].map((op) => ({ op, handle, position, length })),
    { op: 'allocate', handle, bytes: 8192, by },
    ...['size', 'sync', 'close'].map((op) => ({ op, handle })),
  ]);
}
