import { expect } from 'chai';
import { Option, OptionReply } from '../../src/nbd/wire.js';
import { PROTOCOL_VERSION } from '../../src/peer/messages.js';
import { MiB } from '../../src/util/units.js';
import { filesIn } from '../support/files.js';
import { ROUTER } from '../support/network.js';
import { eachInSandbox, FOREBAY, waitFor } from '../support/processes.js';
import { GUEST_BYTES, QemuGuest, SPARE_BLOCK } from '../support/qemu-guest.js';
import { NBD_PORT, SeparateHosts } from '../support/separate-hosts.js';
import { RawTlsClient, showing } from '../support/tls.js';

/** With this window the guest's writes stay staged, so they can come back only from a replica. */
const NO_DESTAGING = { destage: { window: '7d' } };
const FIO_JOB = { rw: 'randwrite', bs: '4k', iodepth: 16, size: '16M', verify: 'crc32c', verify_state_save: 0 };

describe("a log with a replica on another host's SSD", () => {
  let box, hosts, guest;
  // This comes before the sandbox's own hook, which ends the agents.
  afterEach(function () {
    if (this.currentTest.state !== 'failed') return;
    for (const [id, { stderr }] of Object.entries(hosts?.agents ?? {})) console.error(`host ${id}:\n${stderr}`);
  });
  eachInSandbox((sandbox) => (box = sandbox));

  /** The guest runs on host a, and the second replica is on host b. */
  async function begin(ids = ['a', 'b', 'c'], options = {}) {
    hosts = await SeparateHosts.of(box, ids, { ...NO_DESTAGING, ...options });
    await hosts.createOn(['a', 'b'], 'vm', GUEST_BYTES);
    guest = new QemuGuest(hosts, 'vm');
    await guest.startOn('a');
    await hosts.untilWhole('vm', 'a', ['a', 'b']);
  }

  /** Keeps many writes in flight on a second disk. The function that it gives waits for fio, and checks its result. */
  async function startFio() {
    await hosts.createOn(['a', 'b'], 'deep', 16 * MiB);
    const running = box.fio(hosts.uri('a', 'deep'), { ...FIO_JOB, rate_iops: ',1000', verify_backlog: 256 });
    running.catch(() => {});
    await waitFor('writes', async () => (await hosts.disk('a', 'deep')).writtenBytes > MiB);
    return async () => expect(await running).to.nested.include({ error: 0, 'write.io_bytes': 16 * MiB });
  }

  const verifyFio = (id) => box.fio(hosts.uri(id, 'deep'), { ...FIO_JOB, verify_only: 1 });
  const segmentsOn = (id) => filesIn(box.path('drives', id)).filter((path) => path.endsWith('.seg'));
  const untilRefused = (id, pattern) =>
    waitFor(`host ${id} to say ${pattern}`, async () => {
      const { status, stderr } = await box.run('qemu-io', '-f', 'raw', '-c', 'read 0 4k', hosts.uri(id, 'vm'));
      expect(status, 'the exit status of a read').not.to.equal(0);
      return pattern.test(stderr);
    });

  async function loseOwner(id, successor) {
    await hosts.destroy(id);
    await guest.untilFailed();
    await guest.startOn(successor);
  }

  it('loses nothing when the owner is destroyed with its SSD, and then the other first holder', async () => {
    await begin();
    const seenBy = async (id) => (await hosts.startOn(id, 'find', 'nvme', 'drives', '-name', '*.seg').ended).stdout;
    expect(await seenBy('b')).to.match(/^(nvme\/copies\/test\/b\/.*\n)+$/);
    expect(await seenBy('c')).to.equal('');
    expect((await hosts.disk('a', 'vm')).dirtyBytes).to.be.above(0);

    await loseOwner('a', 'c');
    await hosts.untilWhole('vm', 'c', ['b', 'c']);
    await hosts.destroy('b');
    await guest.progress();
    await guest.finish('c');
  });

  it('is taken over while Redis is down', async () => {
    await begin();
    await hosts.redis.kill();
    await guest.progress();
    await loseOwner('a', 'b');
    await hosts.untilWhole('vm', 'b', ['b', 'c']);
    await guest.finish('b');
  });

  it('writes through while one of two hosts is away, and takes it back with an empty SSD', async () => {
    await begin(['a', 'b']);
    await loseOwner('a', 'b');
    await waitFor('write-through', async () => (await hosts.disk('b', 'vm')).mode === 'write-through');
    await hosts.network.heal();
    await hosts.start('a');
    await hosts.untilWhole('vm', 'b', ['a', 'b']);
    await guest.progress();
    await loseOwner('b', 'a');
    await guest.finish('a');
  });

  it('backfills a third host when the peer is destroyed, with no error for the guest', async () => {
    await begin();
    const untilFioEnds = await startFio();
    await hosts.destroy('b');
    for (const name of ['vm', 'deep']) await hosts.untilWhole(name, 'a', ['a', 'c']);
    await Promise.all([guest.progress(), untilFioEnds()]);
    await loseOwner('a', 'c');
    await verifyFio('c');
    await guest.finish('c');
  });

  const DRIVE_FAULTS = { fails: () => hosts.shutDownDrive('a'), hangs: () => hosts.drives.a.freeze() };
  for (const [name, strike] of Object.entries(DRIVE_FAULTS)) {
    it(`goes on with no error when the owner's SSD alone ${name}`, async () => {
      await begin(['a', 'b', 'c'], { driveSize: '256M' });
      const untilFioEnds = await startFio();
      await strike();
      for (const name of ['vm', 'deep']) await hosts.untilWhole(name, 'a', ['b', 'c']);
      await Promise.all([guest.progress(), untilFioEnds()]);
      await verifyFio('a');
      await guest.finish('a');
    });
  }

  it('serves from one replica after all hosts have lost power', async () => {
    await begin(['a', 'b', 'c'], { driveSize: '256M' });
    const ids = Object.keys(hosts.agents);
    await Promise.all([...ids.map((id) => hosts.agents[id].kill()), hosts.redis.kill()]);
    await guest.untilFailed();
    for (const id of ids) await hosts.shutDownDrive(id);
    await hosts.drives.b.whileUnmounted(async () => {});
    await hosts.launch('b');
    await guest.startOn('b');
    await guest.finish('b');
  });

  const CUTS = {
    'from the owner to the peer': [{ from: 'a', to: 'b' }],
    'from the peer to the owner': [{ from: 'b', to: 'a' }],
    'both ways': [
      { from: 'a', to: 'b' },
      { from: 'b', to: 'a' },
    ],
  };
  for (const [name, cuts] of Object.entries(CUTS)) {
    it(`goes on at one side only when the network is cut ${name}`, async () => {
      await begin();
      const [writer, reader] = [await guest.connect('b'), await guest.connect('b')];
      for (const cut of cuts) await hosts.network.cut(cut);
      await hosts.untilWhole('vm', 'a', ['a', 'c']);
      await guest.progress();

      await guest.stop();
      const requests = Promise.allSettled([writer.write(SPARE_BLOCK, 1), reader.read(SPARE_BLOCK, 0)]);
      await waitFor('host b to take the write', async () => (await hosts.disk('a', 'vm')).writer === 'b');
      await guest.startOn('a');
      await guest.finish('a');
      await Promise.all([writer.close(), reader.close()]);
      expect((await requests).map(({ value }) => value)).not.to.include(true);
    });
  }

  it('is not changed by a paused owner that wakes', async () => {
    await begin();
    await guest.stop();
    const [writer, reader] = [await guest.connect('a'), await guest.connect('a')];
    expect(await writer.write(SPARE_BLOCK, 0)).to.equal(true);
    hosts.signal('a', 'SIGSTOP');
    await waitFor('the owner to pause', () => hosts.agents.a.isStopped);
    const late = [writer.write(SPARE_BLOCK, 1), reader.read(SPARE_BLOCK, 0)];
    await guest.startOn('b');
    hosts.signal('a', 'SIGCONT');
    expect(await Promise.all(late)).to.deep.equal([false, false]);
    await guest.progress();
    await guest.finish('a');
  });

  it('never takes a replica that was given up for current, and says which hosts it waits for', async () => {
    await begin();
    await hosts.silence('b');
    await hosts.untilWhole('vm', 'a', ['a', 'c']);
    await guest.progress();
    await Promise.all([hosts.agents.a.kill(), hosts.agents.c.kill()]);
    await guest.untilFailed();
    expect(segmentsOn('b')).not.to.deep.equal([]);
    await hosts.network.heal();
    await hosts.start('b');
    await untilRefused('b', /waits for host (a or c|c or a)/);
    await hosts.start('c');
    await guest.startOn('b');
    await hosts.untilWhole('vm', 'b', ['b', 'c']);
    await guest.finish('b');
  });

  it('is refused with both SSDs lost, until its staged writes are given up', async () => {
    await begin();
    await Promise.all([hosts.agents.a.kill(), hosts.agents.b.kill()]);
    await guest.untilFailed();
    await untilRefused('c', /waits for host (a or b|b or a)/);
    await hosts.until('c', 'both hosts to be down', (status) => status.hosts.length === 1);
    await hosts.must('c', 'host', 'remove', 'a');
    expect((await hosts.run('c', 'host', 'remove', 'b')).stderr).to.include('has the only copy');

    hosts.wipe('b');
    await hosts.start('b');
    await untilRefused('b', /--discard-staged/);
    const words = ['recover', '--config', hosts.file, '--discard-staged', '--yes', 'vm'];
    const recovery = await hosts.startOn('c', FOREBAY, ...words).ended;
    expect(recovery.status, recovery.stderr).to.equal(0);
    await hosts.qemuIo('c', 'vm', 'read -P 0 1M 1M', 'write -P 1 0 4k', 'read -P 1 0 4k');
    await hosts.untilWhole('vm', 'c', ['b', 'c']);
  });

  it('follows a guest that moves to a host with no replica', async () => {
    await begin();
    await guest.stop();
    await guest.startOn('c');
    const holders = await hosts.untilWhole('vm', 'c');
    const [left] = ['a', 'b'].filter((id) => !holders.includes(id));
    await waitFor('the third replica to go', () => segmentsOn(left).length === 0);
    await guest.progress();
    await loseOwner('c', left);
    await guest.finish(left);
  });

  it("leaves an evacuated host, whether that holds the peer's replica or owns the disk", async () => {
    await begin(['a', 'b', 'c', 'd']);
    await hosts.must('a', 'host', 'evacuate', 'b');
    expect(await hosts.untilWhole('vm', 'a')).not.to.include('b');
    await hosts.must('c', 'host', 'evacuate', 'a');
    expect((await hosts.record('vm')).shared.pools).to.have.members(['nvme@c', 'nvme@d']);
    await guest.progress();
    await guest.stop();
    await Promise.all([hosts.destroy('a'), hosts.destroy('b')]);
    await guest.finish('c');
  });

  for (const ids of [
    ['a', 'b'],
    ['a', 'b', 'c'],
  ]) {
    it(`serves through a rolling restart of ${ids.length} hosts`, async () => {
      await begin(ids);
      const restart = async (id) => {
        expect(await hosts.agents[id].stop()).to.include({ status: 0 });
        await guest.progress();
        await hosts.start(id);
      };
      for (const id of ids.slice(1)) await restart(id);
      await guest.stop();
      await guest.startOn('b');
      await restart('a');
      await hosts.untilWhole('vm', 'b');
      await guest.finish('b');
    });
  }

  it("is replicated over TLS, where a guest's identity cannot use the peer protocol", async () => {
    await begin(['a', 'b', 'c'], { tls: true });
    await hosts.authority.clients('alice');
    const address = hosts.network.addressOf('b');
    const uri = `nbds://${address}:${NBD_PORT}/vm?tls-certificates=${box.path('alice')}`;
    expect(await hosts.network.must('c', 'nbdinfo', '--size', uri)).to.equal(`${GUEST_BYTES}\n`);

    // This process is outside the hosts' network, so a relay on the router takes it to host b's port.
    const relay = `net.createServer((it) => stream.pipeline(it, net.connect(${NBD_PORT}, '${address}'), it, () => {}))`;
    const router = hosts.network.start(
      ROUTER,
      process.execPath,
      '-e',
      `${relay}.listen('relay', () => console.log('up'))`,
    );
    await router.until('it listened', () => router.stdout.includes('up'));
    const catalogId = await hosts.ask('b', { command: 'identifyCatalog' });
    const greeting = { version: PROTOCOL_VERSION, catalogId, from: 'c', to: 'b', pool: 'nvme', channel: 'control' };
    const greetAs = async (directory) => {
      const client = await RawTlsClient.greeted(box, { path: box.path('relay') });
      if (directory) await client.startTls(showing(box, directory));
      return client.outcome(Option.logCopies, Buffer.from(JSON.stringify(greeting)));
    };
    expect(await greetAs(undefined)).to.equal(OptionReply.tlsRequired);
    expect(await greetAs('alice')).to.equal(OptionReply.policy);
    expect(await greetAs('tls/c')).to.equal(OptionReply.ack);

    await loseOwner('a', 'c');
    await hosts.untilWhole('vm', 'c', ['b', 'c']);
    await guest.finish('c');
  });
});
