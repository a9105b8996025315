"""Who may use a store node next, and who is refused. Nothing here does I/O or reads a clock.

Theory of operation
-------------------
A *ticket* is the right to make one call to the store. A *class* is a tenant's calls that cost about
the same (`classifier.py`, `call_class.py`). A call's *work* is the seconds of the whole node that
it takes up, so a class's *load*, its calls a second times its work, is the share of the node that
it asks for. A read's *budget* is the time that it has left when it arrives.

Five questions are kept apart:

1. How many calls may be in flight? A little more than the store works on at once, so that the queue
   forms here, where it can be ordered (`concurrency.py`).
2. Is there room for this call? A call in the store cannot be taken back. So a cheap call does not
   wait for far costlier ones to end, and those are held down if it suffers (`node_state.py`).
3. Which tenant is next? The one that has had the least work for its weight (`fairness.py`), after
   those with a plan (`priority.py`) or a reservation (`reservations.py`).
4. Which of its tickets is next? Cheap classes before costly ones, which sheds the fewest reads, and
   the most urgent among those of like cost. All keep a minimum share (`tenant_queue.py`).
5. Is a read admitted? If its wait and its own call fit its budget (`admission.py`).

`queue.py` puts them together: start there.
"""
