"""The names that each kind of formula can read, with their meanings."""

NAMES = {
    "any formula": {
        "slot": "the slot's number, from 0 at the start of the warm-up",
        "terminal": "the terminal's number, from 0 through all plant entries",
        "terminals": "N",
        "pi": "3.14159...",
    },
    "a metric": {
        "state": "x at the measuring point, a vector",
        "estimate": "the controller's estimate of x there",
        "error": "state - estimate, unscaled; for a markov source, 1 if they differ",
        "age": "the age of the controller's newest sample there",
        "weight": "the context's weight; a vector if each state has its own",
        "action": "the action that was applied in this slot, a vector",
        "reference": "this slot's reference, a vector",
        "sent": "1 if the terminal transmitted in this slot",
        "delivered": "1 if a packet of it arrived in this slot",
    },
    "a scheduler": {
        "age": "how much newer the next packet is than what the receiver is believed to hold",
        "receiver_age": "the believed age at the receiver",
        "aoii": "the believed age of incorrect information",
        "squared_error": "the scaled squared error that the next packet would correct",
        "urgency": "that error, times the weights of the next measuring point",
        "weight": "those weights",
        "success": "the long-run chance of delivery",
        "success_now": "the chance of delivery in this slot, as far as it is known",
        "mean_weight": "the long-run mean weight",
        "error_variance": "the variance that one slot adds to the scaled error",
        "sample": "what the terminal would send, a vector",
        "estimate": "what it believes the controller to hold",
        "attempt": "under harq, how often that sample has been sent",
        "queue_length": "the samples that wait",
    },
    "a plant or a context": {
        "state": "x, a vector",
        "action": "the applied action, a vector; for a context, that of the slot before",
        "noise": "in next only: standard normal, and 0 for the predictor; noise[1] is another",
    },
    "a controller": {
        "estimate": "the estimate of x, a vector",
        "age": "the age of the newest sample behind it, 0 after a fresh delivery",
        "reference": "the next slot's reference, a vector",
    },
}
