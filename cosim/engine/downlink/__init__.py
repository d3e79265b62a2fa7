"""The downlink: from a controller's commands to the applied actions, with acknowledgements.

In each slot, `planner.py` fills a command, `commands.py` sends it, and `actuator.py` applies what
has arrived. If the controller cannot know that action, `expectation.py` gives its mean, and
`revision.py` corrects the estimate when acknowledgements come late.
"""
