/** What agents say to each other. */
import { z } from 'zod';
import { parseJson } from '../util/document.js';
import { ignore } from '../util/errors.js';
import { RATE_REASONS } from '../rate/share.js';
import type { Bus } from './bus.js';

const amount = z.number().nonnegative();
/** JSON has no infinity, and writes null for it. */
const limit = amount.nullable().transform((value) => value ?? Infinity);
const byName = <T extends z.ZodType>(value: T): z.ZodRecord<z.ZodString, T> => z.record(z.string(), value);

/** What a host says of itself, on the bus and in its heartbeats. */
export const hostInfoSchema = z.object({
  id: z.string(),
  /** Random for each start. */
  run: z.string(),
  /** Where other agents reach its NBD server. */
  address: z.string(),
  disks: amount,
  /** It takes no disks that nobody asks it for. */
  closed: z.boolean(),
  /** It has stopped on purpose. */
  left: z.boolean(),
  /** The newest format that it reads. Only a card from a heartbeat says so. */
  format: amount.optional(),
});

/** For placement. By pool or datastore, under keys like `pool/ssd`. */
const usageSchema = byName(z.object({ streams: amount, logBytes: amount, cacheBytes: amount }));
const figuresSchema = z.object({
  /** Of all hosts but the one that is told. */
  others: usageSchema,
  speeds: byName(z.object({ bytesPerSecond: amount, ageMs: amount })),
});

const reportSchema = z.object({
  datastores: byName(
    z.object({
      averageBytesPerSecond: amount,
      neededBytesPerSecond: amount,
      dirtyBytes: amount,
      dry: z.boolean(),
      urgent: z.boolean(),
    }),
  ),
  /** The dirty bytes are by datastore. */
  pools: byName(z.object({ usedBytes: amount, recentBytes: z.array(amount), dirtyBytes: byName(amount) })),
  usage: usageSchema.optional(),
});

const hostPlanSchema = z.object({
  datastores: byName(
    z.object({ reason: z.enum(RATE_REASONS), targetBytesPerSecond: amount, limitBytesPerSecond: limit }),
  ),
  grants: byName(z.object({ mostBytes: amount, keepBytes: amount })),
});

/** A state of the roster. Each coordinator counts its own, under an id of its own. */
const editionSchema = z.object({ id: z.string(), keeper: z.string(), version: amount });
const rosterNewsSchema = z.object({
  edition: editionSchema,
  /** The version that the entries lead on from. */
  since: amount,
  entries: z.array(z.object({ card: hostInfoSchema, isPresent: z.boolean(), version: amount })),
});

/** `scope` names the sender's catalog and Redis database. Agents of format 1 neither send nor read it. */
const envelope = z.object({ scope: z.string().optional() });

const messageSchema = z.discriminatedUnion('type', [
  envelope.extend({
    type: z.literal('report'),
    card: hostInfoSchema,
    report: reportSchema,
    knownTerm: amount,
    roster: editionSchema,
  }),
  envelope.extend({
    type: z.literal('plan'),
    term: amount,
    plan: hostPlanSchema,
    setRates: byName(amount),
    roster: rosterNewsSchema,
    figures: figuresSchema.optional(),
  }),
  envelope.extend({ type: z.literal('request'), id: z.string(), from: z.string(), request: z.unknown() }),
  envelope.extend({ type: z.literal('reply'), id: z.string(), reply: z.unknown() }),
]);

export type HostInfo = z.infer<typeof hostInfoSchema>;
export type Report = z.infer<typeof reportSchema>;
export type Usage = z.infer<typeof usageSchema>;
export type Figures = z.infer<typeof figuresSchema>;
export type HostPlan = z.infer<typeof hostPlanSchema>;
export type Edition = z.infer<typeof editionSchema>;
export type RosterNews = z.infer<typeof rosterNewsSchema>;
export type Message = z.infer<typeof messageSchema>;
export type MessageOf<Type extends Message['type']> = Extract<Message, { type: Type }>;

export function parseMessage(text: string): Message | undefined {
  return messageSchema.safeParse(parseJson(text)).data;
}

/** A pool or a datastore may be called `constructor`. */
export function entryOf<T>(all: Readonly<Record<string, T>>, name: string): T | undefined {
  return Object.hasOwn(all, name) ? all[name] : undefined;
}

export class Messages {
  private readonly listeners: ((message: Message) => void)[] = [];

  constructor(private readonly bus: Bus) {
    bus.onMessage = (message) => {
      for (const listener of this.listeners) listener(message);
    };
  }

  on<Type extends Message['type']>(type: Type, listener: (message: MessageOf<Type>) => void): void {
    this.listeners.push((message) => message.type === type && listener(message as MessageOf<Type>));
  }

  send(to: string, message: Message): Promise<void> {
    return this.bus.send(to, message);
  }

  /** For a message that the next one makes good. */
  post(to: string, message: Message): void {
    this.send(to, message).catch(ignore);
  }
}
