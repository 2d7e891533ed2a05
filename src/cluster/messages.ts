/** What agents say to each other. A message that this version cannot read is passed over. */
import { z } from 'zod';
import { parseJson } from '../io/document.js';
import { ignore } from '../io/errors.js';
import type { Bus } from './bus.js';

const amount = z.number().nonnegative();
/** JSON has no infinity, and writes null for it. */
const limit = amount.nullable().transform((value) => value ?? Infinity);
const byName = <T extends z.ZodType>(value: T): z.ZodRecord<z.ZodString, T> => z.record(z.string(), value);

/** What a host says of itself, on the bus and in its heartbeats. */
export const cardSchema = z.object({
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
  pools: byName(z.object({ usedBytes: amount })),
});

const hostPlanSchema = z.object({
  datastores: byName(z.object({ targetBytesPerSecond: amount, limitBytesPerSecond: limit })),
  grants: byName(z.object({ mostBytes: amount, keepBytes: amount })),
});

const messageSchema = z.discriminatedUnion('type', [
  z.object({ type: z.literal('report'), card: cardSchema, report: reportSchema, knownTerm: amount }),
  z.object({ type: z.literal('plan'), term: amount, hosts: byName(hostPlanSchema), setRates: byName(amount) }),
  z.object({ type: z.literal('request'), id: z.string(), to: z.string(), request: z.unknown() }),
  z.object({ type: z.literal('reply'), id: z.string(), reply: z.unknown() }),
]);

export type Card = z.infer<typeof cardSchema>;
export type Report = z.infer<typeof reportSchema>;
export type HostPlan = z.infer<typeof hostPlanSchema>;
export type Message = z.infer<typeof messageSchema>;
export type MessageOf<Type extends Message['type']> = Extract<Message, { type: Type }>;

export class Messages {
  private readonly listeners: ((message: Message) => void)[] = [];

  constructor(private readonly bus: Bus) {
    bus.onMessage = (text) => {
      const message = messageSchema.safeParse(parseJson(text)).data;
      if (message) for (const listener of this.listeners) listener(message);
    };
  }

  on<Type extends Message['type']>(type: Type, listener: (message: MessageOf<Type>) => void): void {
    this.listeners.push((message) => message.type === type && listener(message as MessageOf<Type>));
  }

  send(message: Message): Promise<void> {
    return this.bus.publish(JSON.stringify(message));
  }

  /** For a message that the next one makes good. */
  post(message: Message): void {
    this.send(message).catch(ignore);
  }
}
