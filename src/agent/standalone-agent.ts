import type { RequestOf } from '../api/requests.js';
import type { Status } from '../api/status.js';
import { openStandalone, type OpenSettings, type OwnedStandaloneDisk } from '../engine/locked-disk.js';
import { MOST_STANDALONE_CONNECTIONS } from '../frontend/connections.js';
import { defaultNbdAddress } from '../frontend/runtime-directory.js';
import { standaloneExports } from '../host/exports.js';
import type { Environment } from '../io/environment.js';
import type { StandaloneDisk } from '../standalone/standalone-disk.js';
import { ForebayError, UsageError } from '../util/errors.js';
import type { ProgressListener } from '../util/progress.js';
import type { ListenSettings } from './config/listen-settings.js';
import { FinalDrain } from './final-drain.js';
import { Agent } from './lifecycle.js';
import type { Readings } from './metrics/readings.js';
import { Listeners } from './platform/listeners.js';
import { describeStandalone, readStandalone } from './status/standalone-readings.js';

interface StandaloneSettings extends OpenSettings, ListenSettings {
  /** The TLS identities that may connect. If the list is empty, anybody may. */
  readonly allow: readonly string[];
}

/** The agent with one disk, for `forebay serve`. Its stop returns the bytes that were drained. */
export class StandaloneAgent extends Agent<number> {
  private readonly finalDrain: FinalDrain;

  /** @param halted is aborted when a bug has halted the disk. The caller should then `abandon` the agent and exit. */
  private constructor(
    env: Environment,
    private readonly location: StandaloneDisk,
    private readonly settings: StandaloneSettings,
    readonly disk: OwnedStandaloneDisk,
    override readonly listeners: Listeners,
    readonly halted: AbortSignal,
  ) {
    super(null, listeners);
    this.finalDrain = new FinalDrain(env.clock, location, disk.control, settings.ioTimeoutMs);
  }

  static async start(
    env: Environment,
    location: StandaloneDisk,
    settings: StandaloneSettings,
  ): Promise<StandaloneAgent> {
    const { name, source } = location;
    const listeners = await Listeners.prepare(env, settings, () => defaultNbdAddress(name, source.name));
    if (settings.allow.length > 0 && !listeners.tls)
      throw new UsageError(
        '--allow names TLS identities, so nobody could connect. Add --tls-certificates or --tls-psk.',
      );
    const halting = new AbortController();
    const disk = await openStandalone(env, location, settings, (error) => halting.abort(error));
    const agent = new StandaloneAgent(env, location, settings, disk, listeners, halting.signal);
    try {
      await agent.listen({
        exports: standaloneExports(
          { name, sizeBytes: disk.device.sizeBytes, attach: (it) => disk.attach(it) },
          settings.allow,
        ),
        mostConnections: MOST_STANDALONE_CONNECTIONS,
        willRestart: () => halting.signal.aborted,
      });
      return agent;
    } catch (error) {
      await agent.abandon();
      throw error;
    }
  }

  get uris(): string[] {
    return this.listeners.urisOf(this.location.name, this.settings.allow.length > 0);
  }

  /** Stops without draining. The connections end first, so that no client sees the errors of a closed disk. */
  async abandon(): Promise<void> {
    await this.dropClients();
    await this.listeners.close();
    await this.disk.control.close();
  }

  protected read(): Readings {
    return readStandalone(this.location, this.settings, this.disk, this.listeners.connectionCount);
  }

  protected status(): Status {
    const { order, allow } = this.settings;
    const image = this.location.source.name;
    return describeStandalone(this.read(), { image, order, allow, uris: this.uris, tls: this.listeners.tlsKind });
  }

  protected drain({ disk }: RequestOf<'drain'>, onProgress: ProgressListener): Promise<number> {
    const { name } = this.location;
    if (disk !== name) throw new ForebayError(`this agent has no disk named ${disk}. It serves only ${name}.`);
    return this.disk.control.drain(onProgress);
  }

  /** Clients are served during the drain, so a guest waits only for the next start, however large the backlog was. */
  protected async releaseDisks(onProgress: ProgressListener): Promise<number> {
    const drainedBytes = await this.disk.control.drainWhileServing(onProgress);
    await this.dropClients();
    return drainedBytes + (await this.finalDrain.drain());
  }

  protected closeStorage(): Promise<void> {
    return this.finalDrain.closeDrained();
  }

  private async dropClients(): Promise<void> {
    const stopping = this.listeners.stopServing();
    this.disk.control.dropHeldWrites();
    await stopping;
  }
}
